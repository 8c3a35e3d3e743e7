"""Where the data are and what works on them: devices, meshes, cores and LAPACK's threads."""

import math
import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from ..base.checks import default_device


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
    concrete = isinstance(mesh, Mesh) and not mesh.empty
    if not explicit and not (concrete and math.prod(mesh.axis_sizes) > 1):
        return None
    return Spread(mesh, PartitionSpec(*spec))


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  jaxlib calls SciPy's LAPACK, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager:
    """Limit BLAS to one thread, as its idle threads spin and take the cores from XLA's.

    The setting is shared and one thread cannot undo another's, so only the main thread does it.
    """
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _libraries().limit(limits=1, user_api="blas")


def worker_count() -> int:
    if not on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    """Whether the data are on a CPU. `batching.run` makes their device the default."""
    device = default_device()
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"
