"""Run a single-problem core over a batch: jitted, in chunks, on every core or over a mesh."""

import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..base.checks import is_traced, memory_limit, require_backend, require_memory
from ..base.types import Shape
from .compiling import compiled, is_eager
from .devices import (
    Spread,
    device_of,
    device_plan,
    on_this_device,
    serial_blas,
    spread_of,
    worker_count,
)
from .members import filled, marked_in, taken_apart
from .operations import our_rules
from .waiting import COMPILING, SOLVING, say, waiting

Core = Callable[[Any, Any, Any], Any]  # (static options, shared arrays, one member) -> result

_BLAS_HINDERS = (2e5, 4e8)  # working memory of the problems that threaded LAPACK slows down
_PIECES = 64  # of a batch, for each thread: enough to share it evenly
_BRIEF = 3e7  # working memory of a chunk that takes a second or less; Ctrl-C waits for one


class Memory(NamedTuple):
    """The bytes that one member of a batch takes."""

    work: float  # at the peak of its solve
    result: float


class _Job(NamedTuple):
    """The static part of a batch's program."""

    core: Core
    options: Hashable
    chunk: int  # members that are solved together
    axes: int  # of the batch


def run(
    core: Core,
    options: Hashable,
    shared: Any,
    members: Any,
    shape: Shape,
    memory: Memory,
    mesh: Any = None,
    together: int | None = None,
) -> Any:
    """Apply `core` to each member. Every leaf of `members` starts with the axes `shape`.

    Arrays in `shared` that are `PerMember` reach the core as that member's own. Given a number of
    members to solve `together`, batches of every size share one program outside `jit`.
    """
    require_backend()
    device, size, shape = device_of(members), math.prod(shape), tuple(shape)
    if not size:
        raise ValueError(f"The batch has shape {shape}, so it is empty. Pass at least one member.")
    work_bytes, result_bytes = memory
    if marked := marked_in(shared):
        result_bytes += sum(8 * math.prod(own.shape) for own in marked)  # for their copies
        shared, own = taken_apart(shared, shape)
        core, options, members = _with_own_arrays, (core, options), (members, own)
    with nullcontext() if device is None else jax.default_device(device), waiting():
        require_memory(work_bytes, "One problem", "Use a smaller system")
        require_memory(2 * size * result_bytes, f"Holding {size} results", "Split the batch")
        plan = device_plan()
        room = min(plan.chunk_bytes, memory_limit() / 4)
        chunk = int(max(1, min(plan.chunk_members, room // work_bytes)))
        job = _Job(core, options, chunk if shape else 1, len(shape))
        if mesh is not None and shape:
            return _on_mesh(job, mesh, shared, members)
        if spread := spread_of(members, shape):
            return _in_place(job, spread, shared, members)
        if not is_eager(shared, members):
            return _nested(job, shared, members)
        program = compiled(_solve_batch, 1, size * work_bytes)
        if (size > 1 or together) and plan.in_turn:
            chunk = min(chunk, together or _brief_chunk(work_bytes))
            workers = _workers(chunk * work_bytes)
            job = job._replace(chunk=chunk if together else min(chunk, -(-size // workers)))
            return _threaded(program, job, shared, members, workers, device)
        if together:  # sizes that are powers of two make for few programs
            job = job._replace(chunk=min(chunk, max(together, 1 << (size - 1).bit_length())))
            return _threaded(program, job, shared, members, 1, device)
        with serial_blas() if _BLAS_HINDERS[0] < work_bytes < _BLAS_HINDERS[1] else nullcontext():
            result = program(job, shared, members)
            say(SOLVING, after=COMPILING)
            return jax.block_until_ready(result)


def _with_own_arrays(inner: tuple[Core, Hashable], emptied: Any, member: tuple) -> Any:
    (core, options), (member, own) = inner, member
    return core(options, filled(emptied, own), member)


def is_on_one_device(members: Any, shape: tuple[int, ...], mesh: Mesh | None) -> bool:
    """Whether Python can take a batch apart, as no mesh holds it."""
    return mesh is None and spread_of(members, shape) is None


def one_by_one(solve: Callable[[tuple], Any], join: Callable, rows: Any, memory: Memory) -> Any:
    """Call `solve` with the index of each of the rows, on every core, and join the results."""
    device, shape = device_of(rows), rows.shape[:-1]
    size, workers = math.prod(shape), _workers(memory.work)
    require_memory(2 * size * memory.result, f"Holding {size} results", "Split the batch")
    chunk = min(-(-size // (_PIECES * workers)), _brief_chunk(memory.work))

    def solve_chunk(start: int) -> Any:
        places = range(start, min(start + chunk, size))
        return join([solve(np.unravel_index(i, shape)) for i in places], (len(places),))

    with waiting():
        parts = _on_threads(solve_chunk, size, chunk, workers)
    return jax.device_put(join(parts, shape), device)


def _workers(work_bytes: float) -> int:
    return min(worker_count(), max(1, int(memory_limit() // work_bytes)))


def _brief_chunk(work_bytes: float) -> int:
    return max(1, int(_BRIEF // work_bytes))


def _pad(members: Any, multiple: int, xp: Any = jnp) -> Any:
    def pad(a: Any) -> Any:
        return xp.pad(a, [(0, -len(a) % multiple)] + [(0, 0)] * (a.ndim - 1), mode="edge")

    return jax.tree.map(pad, members)


def _flat(members: Any, axes: int) -> tuple[Any, tuple[int, ...]]:
    shape = jax.tree.leaves(members)[0].shape[:axes]
    return jax.tree.map(lambda a: a.reshape(math.prod(shape), *a.shape[axes:]), members), shape


def _solve_batch(job: _Job, shared: Any, members: Any) -> Any:
    """Solve the batch in one program, a chunk at a time."""
    say(COMPILING)
    one = partial(job.core, job.options, shared)
    if not job.axes:
        return one(members)
    flat, shape = _flat(members, job.axes)
    size = math.prod(shape)
    if size <= job.chunk:
        results = jax.vmap(one)(flat)
    else:
        chunk = -(-size // -(-size // job.chunk))
        chunks = jax.tree.map(lambda a: a.reshape(-1, chunk, *a.shape[1:]), _pad(flat, chunk))
        results = _flat(jax.lax.map(jax.vmap(one), chunks), 2)[0]
    return jax.tree.map(lambda a: a[:size].reshape(shape + a.shape[1:]), results)


_nested = jax.jit(_solve_batch, static_argnums=0)


def _per_device(job: _Job, spread: Spread) -> Callable[[Any, Any], Any]:
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), spread.spec), "out_specs": spread.spec}
    # Loop carries start out equal on all devices, which the check of variation would refuse.
    return jax.shard_map(partial(_solve_batch, job), mesh=spread.mesh, check_vma=False, **specs)


@partial(jax.jit, static_argnums=(0, 1))
def _in_place(job: _Job, spread: Spread, shared: Any, members: Any) -> Any:
    """Each device solves the members that it holds, and keeps their results."""
    if AxisType.Explicit in spread.mesh.axis_types:  # an outcome's axis must not be split
        members = jax.sharding.reshard(members, NamedSharding(*spread))
    return _per_device(job, spread)(shared, members)


def _on_mesh(job: _Job, mesh: Mesh, shared: Any, members: Any) -> Any:
    local = all(getattr(a, "is_fully_addressable", True) for a in jax.tree.leaves(members))
    if not is_traced(members) and local:
        members = jax.tree.map(np.asarray, members)
    if not jax.sharding.get_abstract_mesh().empty and is_eager(shared, members):
        with jax.set_mesh(None):
            return _split_and_gather(job, mesh, jax.tree.map(np.asarray, shared), members)
    return _split_and_gather(job, mesh, shared, members)


@partial(jax.jit, static_argnums=(0, 1))
def _split_and_gather(job: _Job, mesh: Mesh, shared: Any, members: Any) -> Any:
    """Split the batch over all axes of the mesh. Every process can then read all the results."""

    def place(tree: Any, spec: PartitionSpec) -> Any:
        explicit = AxisType.Explicit in mesh.axis_types
        move = jax.sharding.reshard if explicit else jax.lax.with_sharding_constraint
        return move(tree, NamedSharding(mesh, spec))

    flat, shape = _flat(place(members, PartitionSpec()), job.axes)
    split = PartitionSpec(mesh.axis_names)
    solve = _per_device(job._replace(axes=1), Spread(mesh, split))
    results = place(solve(shared, place(_pad(flat, mesh.size), split)), PartitionSpec())
    return jax.tree.map(lambda a: a[: math.prod(shape)].reshape(shape + a.shape[1:]), results)


def _threaded(
    program: Callable[..., Any], job: _Job, shared: Any, members: Any, workers: int, device: Any
) -> Any:
    flat, shape = _flat(jax.tree.map(np.asarray, members), job.axes)
    size, chunk, job = math.prod(shape), job.chunk, job._replace(axes=1)

    def solve(start: int) -> Any:
        part = jax.tree.map(lambda a: a[start : start + chunk], flat)
        part = part if start + chunk <= size else _pad(part, chunk, np)
        return jax.tree.map(np.asarray, program(job, shared, part))

    def join(*pieces: np.ndarray) -> jax.Array:
        whole = np.concatenate(pieces)[:size].reshape(*shape, *pieces[0].shape[1:])
        return jax.device_put(whole, device)

    return jax.tree.map(join, *_on_threads(solve, size, chunk, workers))


def _on_threads(solve: Callable[[int], Any], size: int, chunk: int, workers: int) -> list[Any]:
    """Call `solve` with the index of each chunk's first member, on a pool of threads."""

    @on_this_device
    def in_context(start: int) -> Any:
        with our_rules():  # no context reaches this thread
            result = solve(start)
        say(f"solving {min(start + chunk, size)} of {size}")
        return result

    pool = ThreadPoolExecutor(workers)
    try:
        with serial_blas() if workers > 1 else nullcontext():
            return list(pool.map(in_context, range(0, size, chunk)))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
