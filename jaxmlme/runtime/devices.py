"""Where the data are: on one device, or spread over a mesh."""

import math
from operator import attrgetter
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec


class Spread(NamedTuple):
    mesh: Mesh | AbstractMesh
    spec: PartitionSpec  # of the batch axes


def device_of(*trees: Any) -> Any:
    """The device that the first placed array is on, or None."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return min(leaf.sharding.addressable_devices, key=attrgetter("id"))
    return None


def spread_of(members: Any, shape: tuple[int, ...]) -> Spread | None:
    """How the batch is split, if it lies on a mesh or one surrounds the call."""
    mesh: Mesh | AbstractMesh = jax.sharding.get_abstract_mesh()
    leaf, spec = jax.tree.leaves(members)[0], ()
    if mesh.manual_axes:  # inside shard_map, where each device has its own problem
        return None
    if isinstance(leaf, jax.Array):
        traced = isinstance(leaf, jax.core.Tracer)
        sharding = jax.typeof(leaf).sharding if traced else leaf.sharding
        if isinstance(sharding, NamedSharding) and not sharding.mesh.empty:
            mesh, spec = sharding.mesh, tuple(sharding.spec)[: len(shape)]
    explicit = AxisType.Explicit in mesh.axis_types
    if not explicit and (
        mesh.empty or not isinstance(mesh, Mesh) or math.prod(mesh.axis_sizes) < 2
    ):
        return None
    return Spread(mesh, PartitionSpec(*spec))
