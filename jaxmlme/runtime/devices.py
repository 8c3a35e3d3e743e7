"""Where the data are and what works on them: devices and their plans, meshes and cores."""

import math
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, wraps
from operator import attrgetter
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from ..base import speed
from ..base.checks import GIB, default_device, is_traced, memory_limit, require_backend

P = ParamSpec("P")
T = TypeVar("T")


class DevicePlan(NamedTuple):
    """Every choice that depends on the kind of device. None of them changes an answer."""

    # One member after another on each core, in programs that are tuned and stored for a CPU.
    # Otherwise all members run together in one program.
    in_turn: bool
    kernels: bool  # whether the C++ kernels are used, if they have been built
    twin_rotates: tuple[int, int]  # without them: as `speed.KERNEL_ROTATES`
    chunk_members: float  # the most that one program solves together
    chunk_bytes: float  # and their working memory
    stepped_members: float  # of those that are still running, so many take a step together
    fallback_share: float  # of a batch; at least so many places take a fallback together
    block_bytes: float  # of an array with a row for each setting; the rest wait for the next turn
    scatters_complex: bool  # XLA's GPU compiler would scatter them one member at a time
    fuses_transposes: bool  # into the next product; that compiler fails to, on some odd sizes

    def rows_at_once(self, count: int, row_bytes: float) -> int:
        """How many of these rows to take in each turn, such that the turns are equally full."""
        most = max(1, int(min(self.block_bytes, memory_limit() / 4) // max(row_bytes, 1)))
        return math.ceil(count / math.ceil(count / most)) if count else 1


CPU = DevicePlan(
    in_turn=True,
    kernels=True,
    twin_rotates=(2048, 4),
    chunk_members=512,
    chunk_bytes=GIB / 2,
    stepped_members=32,
    fallback_share=0.0,
    block_bytes=2**21,  # stays in a core's cache
    scatters_complex=True,
    fuses_transposes=True,
)
# Each turn of a loop launches its kernels again, so a GPU takes all that its memory holds.
GPU = DevicePlan(
    in_turn=False,
    kernels=False,
    twin_rotates=(512, 4),
    chunk_members=math.inf,
    chunk_bytes=math.inf,
    stepped_members=math.inf,
    fallback_share=1 / 16,
    block_bytes=4 * GIB,
    scatters_complex=False,
    fuses_transposes=False,
)


def device_plan() -> DevicePlan:
    """The plan of the device that holds the data, unless JAXMLME_PLAN asks for the GPU's."""
    return GPU if _gpu_plan_is_forced() or not on_cpu() else CPU


def _gpu_plan_is_forced() -> bool:
    asked = os.environ.get("JAXMLME_PLAN", "")
    if asked.lower() not in ("", "gpu"):
        raise ValueError(f"JAXMLME_PLAN is {asked!r}. Set it to gpu, or leave it unset.")
    return bool(asked)


def on_cpu() -> bool:
    """Whether the data are on a CPU. `placed` makes their device the default."""
    device = default_device()
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def placed(measurement: Any, data: Any) -> AbstractContextManager:
    """A context whose default device is that of the data, or the CPU for a small problem."""
    require_backend()
    device = device_of(data) if isinstance(data, jax.Array) else None
    if device is None and not (on_cpu() or default_device() or _gpu_plan_is_forced()):
        with suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
            device = jax.local_devices(backend="cpu")[0] if _is_small(measurement, data) else None
    return nullcontext() if device is None else jax.default_device(device)


def _is_small(measurement: Any, data: Any) -> bool:
    """Whether a CPU would have the answer before a GPU's program is compiled."""
    if is_traced(measurement, data):
        return False
    entries = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((measurement, data)))
    return entries <= speed.GPU_ENTRIES and getattr(measurement, "dim", 0) < speed.GPU_DIM


def on_this_device(function: Callable[P, T]) -> Callable[P, T]:
    """The function for another thread, which this one's default device would not reach."""
    device = default_device()

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_device(device):
            return function(*args, **kwargs)

    return call


def where_the_data_are(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function of a measurement and its counts in the context `placed`."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        given = dict(zip(("measurement", "counts"), args)) | kwargs
        if given.get("mesh") is not None:
            return function(*args, **kwargs)
        with placed(given.get("measurement"), given.get("counts")):
            return function(*args, **kwargs)

    return call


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
    if not device_plan().in_turn:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
