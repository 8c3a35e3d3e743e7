"""Run a single-problem core over a batch: jitted, in chunks, on every core or over a mesh."""

import math
import os
import sys
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import transforms
from .blas import serial_blas
from .checks import GIB, is_traced, memory_limit, require_memory

Core = Callable[[Any, Any, Any], Any]  # (static options, shared arrays, one member) -> result

_BLAS_HINDERS = (2e5, 4e8)  # working memory of the problems that threaded LAPACK slows down
_CPU_CHUNK, _ACCELERATOR_CHUNK = 512, 16384


def run(
    core: Core,
    options: Hashable,
    shared: Any,
    members: Any,
    shape: tuple[int, ...],
    *,
    work_bytes: float,
    result_bytes: float,
    mesh: Mesh | None = None,
) -> Any:
    """Apply `core` to each member. Every leaf of `members` starts with the axes `shape`."""
    if not shape:
        if not _BLAS_HINDERS[0] < work_bytes < _BLAS_HINDERS[1] or is_traced(shared, members):
            return _one(core, options, shared, members)
        with serial_blas():
            return jax.block_until_ready(_one(core, options, shared, members))
    size = math.prod(shape)
    require_memory(2 * size * result_bytes, f"Holding {size} results", "Split the batch")
    flat = jax.tree.map(lambda a: a.reshape(size, *a.shape[len(shape) :]), members)
    budget = min(GIB / 2, memory_limit() / 4)
    largest = _CPU_CHUNK if transforms.on_cpu() else _ACCELERATOR_CHUNK
    chunk = int(max(1, min(largest, budget // work_bytes)))
    if mesh is not None:
        result = _sharded(core, options, chunk, Mesh(mesh.devices, mesh.axis_names), shared, flat)
    elif size < 2 or is_traced(shared, flat, jnp.add(0, 0)):  # the sum is traced inside jit
        result = _many(core, options, chunk, shared, flat)
    else:
        workers = min(worker_count(), max(1, int(memory_limit() // (chunk * work_bytes))))
        return _threaded(core, options, shared, flat, shape, chunk, workers)
    return jax.tree.map(lambda a: a.reshape(*shape, *a.shape[1:]), result)


def worker_count() -> int:
    if not transforms.on_cpu():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def progress(items: Iterable[Any], total: int, label: str) -> Iterable[Any]:
    """Show a bar once work has lasted two seconds, and only on a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, desc=label, delay=2, leave=False)


@partial(jax.jit, static_argnums=(0, 1))
def _one(core: Core, options: Hashable, shared: Any, member: Any) -> Any:
    return core(options, shared, member)


def _pad(members: Any, multiple: int, xp: Any = jnp) -> Any:
    def pad(a: Any) -> Any:
        return xp.pad(a, [(0, -len(a) % multiple)] + [(0, 0)] * (a.ndim - 1), mode="edge")

    return jax.tree.map(pad, members)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _many(core: Core, options: Hashable, chunk: int, shared: Any, members: Any) -> Any:
    together = jax.vmap(partial(core, options, shared))
    size = len(jax.tree.leaves(members)[0])
    if size <= chunk:
        return together(members)
    count = -(-size // chunk)
    chunk = -(-size // count)
    chunks = jax.tree.map(lambda a: a.reshape(-1, chunk, *a.shape[1:]), _pad(members, chunk))
    results = jax.lax.map(together, chunks)
    return jax.tree.map(lambda a: a.reshape(len(a) * chunk, *a.shape[2:])[:size], results)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _sharded(
    core: Core, options: Hashable, chunk: int, mesh: Mesh, shared: Any, members: Any
) -> Any:
    size, split = len(jax.tree.leaves(members)[0]), PartitionSpec(mesh.axis_names)
    result = jax.shard_map(
        partial(_many, core, options, chunk),
        mesh=mesh,
        in_specs=(PartitionSpec(), split),
        out_specs=split,
        check_vma=False,  # loop carries start out equal on all devices
    )(shared, _pad(members, mesh.size))
    everywhere = NamedSharding(mesh, PartitionSpec())  # so that every process can read all of it
    return jax.tree.map(lambda a: a[:size], jax.lax.with_sharding_constraint(result, everywhere))


def _threaded(
    core: Core,
    options: Hashable,
    shared: Any,
    members: Any,
    shape: tuple[int, ...],
    chunk: int,
    workers: int,
) -> Any:
    size = math.prod(shape)
    chunk = min(chunk, -(-size // workers))
    padded = _pad(jax.tree.map(np.asarray, members), chunk, np)

    def solve(start: int) -> Any:
        part = jax.tree.map(lambda a: a[start : start + chunk], padded)
        with jax.enable_x64(True):  # a caller's context does not reach this thread
            return jax.tree.map(np.asarray, _many(core, options, chunk, shared, part))

    starts = range(0, size, chunk)
    pool = ThreadPoolExecutor(workers)
    try:
        with serial_blas():
            parts = list(progress(pool.map(solve, starts), len(starts), "jaxmlme"))
    finally:
        pool.shutdown(cancel_futures=True)

    def join(*pieces: np.ndarray) -> jax.Array:
        return jax.device_put(np.concatenate(pieces)[:size].reshape(*shape, *pieces[0].shape[1:]))

    return jax.tree.map(join, *parts)
