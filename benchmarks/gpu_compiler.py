"""Compile for an A100 on a machine with no GPU, and read the costs off the compiler's output."""

import re
import shutil
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

A100_GIB = 79
_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": A100_GIB * 2**30,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
}
# Tuning needs the card. The other two save time on machine code, and change no count.
_OPTIONS = {
    "xla_gpu_autotune_level": 0,
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
# Instructions that only name data, or wait for what has been launched.
_FREE = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|.*-done")
_TO_HOST = re.compile(r'custom_call_target="[^"]*callback|\b(infeed|outfeed|send|recv)\(')
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?\S+ = .*? ([a-z][a-z-]*)\(")


class Turn(NamedTuple):
    """One pass through some code, with its dearest branches and one turn of each open loop."""

    launches: int = 0  # of kernels, library calls and copies
    round_trips: int = 0  # in which the host waits for a loop's or a branch's condition
    open_loops: int = 0  # whose number of turns the data decide


class Costs(NamedTuple):
    whole: Turn
    step: Turn  # the dearest turn of an open loop that holds no other
    counted_loops: list[int]  # the turns of each loop of known length
    callbacks: int
    gib: float


def missing_tool() -> str | None:
    if not any(find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return "JAX's CUDA plugin, which `make gpu-check` installs"
    return None if shutil.which("ptxas") else "`ptxas`, which comes with NVIDIA's CUDA toolkit"


@cache
def _device() -> Any:
    card = " ".join(f"{name}: {value}" for name, value in _A100.items())
    target = (
        f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    )
    return topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices[
        0
    ]


def compile_for_gpu(function: Callable[..., Any], *arguments: Any) -> Any:
    there = jax.sharding.SingleDeviceSharding(_device())
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*like).compile(_OPTIONS)


def costs_of(program: Any) -> Costs:
    memory = program.memory_analysis()
    sizes = memory.temp_size_in_bytes, memory.argument_size_in_bytes, memory.output_size_in_bytes
    return read_costs(program.as_text(), sum(sizes) / 2**30)


def read_costs(text: str, gib: float = 0.0) -> Costs:
    """The costs of a program in the text form of XLA's HLO."""
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text))
    steps, counted = [Turn()], []

    @cache
    def of_computation(name: str) -> Turn:
        return _added(Turn(), *map(of_instruction, bodies[name].splitlines()))

    def of_instruction(line: str) -> Turn:
        found = _INSTRUCTION.match(line)
        if found is None or _FREE.fullmatch(found[1]):
            return Turn()
        if found[1] not in ("while", "conditional", "call"):
            return Turn(1)
        named = re.findall(r"%[\w.-]+", line[found.end() :])
        parts = [of_computation(name) for name in named if name in bodies]
        if found[1] == "call":
            return _added(*parts)
        if found[1] == "conditional":
            return _added(max(parts), Turn(round_trips=1))
        if turns := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            counted.append(int(turns[1]))
            body = of_computation(re.findall(r"body=(%[\w.-]+)", line)[0])
            return Turn(*(counted[-1] * cost for cost in body))
        turn = _added(*parts, Turn(round_trips=1))
        if not turn.open_loops:
            steps.append(turn)
        return _added(turn, Turn(open_loops=1))

    whole = of_computation(re.findall(r"(?m)^ENTRY (%[\w.-]+)", text)[0])
    return Costs(whole, max(steps), counted, len(_TO_HOST.findall(text)), gib)


def _added(*turns: Turn) -> Turn:
    return Turn(*map(sum, zip(*turns)))
