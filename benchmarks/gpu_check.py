"""Compile the main programs for an A100, with no GPU, and hold each to its budget.

Each is a call under the user's own `jit`, and so holds all its fallbacks. Run `make gpu-check`.
"""

import argparse
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmlme as jm

from . import problems, spins
from .common import header, row
from .gpu_compiler import A100_GIB, Costs, compile_for_gpu, costs_of, missing_tool

# Primes, so that a loop over the members or the settings shows in its number of turns.
MANY, FEW, SETTINGS = 100_003, 1009, 101
Call = tuple[Any, ...]  # a function and its arguments


class Budget(NamedTuple):
    whole: int  # launches, with one turn of each open loop
    step: int  # launches in the dearest turn of an innermost loop
    round_trips: int  # in that turn
    gib: float


def _reals(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, float)


def _pauli(qubits: int, settings: int) -> jm.Pauli:
    return problems.random_pauli(np.random.default_rng(0), qubits, settings)


def _two_qubits() -> jm.Pauli:
    return jm.Pauli([a + b for a in "XYZ" for b in "XYZ"])


def _chain(qubits: int) -> jm.Values:
    return jm.Values(spins.local_strings(qubits, spins.chain(qubits)), 0.01)


def _on_counts(function: Callable[..., Any], m: jm.Measurement, *batch: int) -> Call:
    return partial(function, m), _reals(*batch, m.outcomes)


def _evaluation(m: jm.Measurement) -> Call:
    """The loss and its gradient in float64, for a factor of 64 columns."""
    operators, data = m._model.operators.with_kernels(), _reals(m.outcomes)
    return type(operators).factor_divergence, operators, _reals(64, 2 * m.dim), data, data


def _product() -> jm.Product:
    rng = np.random.default_rng(0)
    sites = [[problems.random_povm(rng, 3, 4) for _ in range(4)] for _ in range(4)]
    return jm.Product(sites, rng.integers(4, size=(SETTINGS, 4)))


def _gradients_in_povms() -> Call:
    def entropy(operators: Any, counts: Any) -> Any:
        return jm.estimate(jm.POVM(operators), counts).entropy.sum()

    return jax.grad(entropy, (0, 1)), jax.ShapeDtypeStruct((FEW, 5, 3, 3), complex), _reals(FEW, 5)


def _interval(m: jm.Measurement, counts: Any) -> Any:
    return jm.fidelity_bounds(m, counts, "bell")


def _ml_set_gradient(m: jm.Measurement, counts: Any) -> Any:
    return jax.grad(lambda c: jm.fidelity_bounds(m, c, "bell", confidence=None).lower.sum())(counts)


def _verdict(m: jm.Measurement, counts: Any) -> Any:
    return jm.verify_entanglement(m, counts, (2, 2))


PROGRAMS: dict[str, Callable[[], Call]] = {
    "evaluation, 10 qubits": lambda: _evaluation(_pauli(10, SETTINGS)),
    "evaluation, 12 qubits": lambda: _evaluation(_pauli(12, SETTINGS)),
    "evaluation, 14 qubits": lambda: _evaluation(_pauli(14, SETTINGS)),
    "evaluation, 4 qutrits": lambda: _evaluation(_product()),
    "fit, 14 qubits": lambda: _on_counts(jm.estimate, _pauli(14, SETTINGS)),
    "fit to means, 14 qubits": lambda: _on_counts(jm.estimate, _chain(14)),
    "100,003 fits, 2 qubits": lambda: _on_counts(jm.estimate, _two_qubits(), MANY),
    "1,009 fits, 4 qubits": lambda: _on_counts(jm.estimate, _pauli(4, 23), FEW),
    "1,009 gradients in a qutrit's POVM": _gradients_in_povms,
    "1,009 gradients of an SDP": lambda: _on_counts(_ml_set_gradient, _pauli(2, 3), FEW),
    "1,009 intervals": lambda: _on_counts(_interval, _two_qubits(), FEW),
    "1,009 verdicts": lambda: _on_counts(_verdict, _two_qubits(), FEW),
}
# About a third above what jaxlib 0.10 gives. Fourteen qubits must fit on a card of 16 GiB.
BUDGETS = {
    "evaluation, 10 qubits": Budget(35, 0, 0, 0.1),
    "evaluation, 12 qubits": Budget(48, 0, 0, 1.1),
    "evaluation, 14 qubits": Budget(56, 0, 0, 4.4),
    "evaluation, 4 qutrits": Budget(60, 0, 0, 0.1),
    "fit, 14 qubits": Budget(55000, 240, 1, 16),
    "fit to means, 14 qubits": Budget(17000, 71, 1, 4.2),
    "100,003 fits, 2 qubits": Budget(1300, 95, 2, 3.9),
    "1,009 fits, 4 qubits": Budget(2200, 160, 3, 4.2),
    "1,009 gradients in a qutrit's POVM": Budget(1000, 82, 2, 0.1),
    "1,009 gradients of an SDP": Budget(980, 88, 1, 0.1),
    "1,009 intervals": Budget(2200, 68, 1, 0.4),
    "1,009 verdicts": Budget(570, 71, 1, 0.6),
}


def faults(costs: Costs, budget: Budget) -> list[str]:
    used = Budget(costs.whole.launches, costs.step.launches, costs.step.round_trips, costs.gib)
    found = [
        f"{name} is {amount:.4g}, above {limit}"
        for name, amount, limit in zip(Budget._fields, used, budget)
        if amount > limit
    ]
    for count, over in ((MANY, "members"), (FEW, "members"), (SETTINGS, "settings")):
        if any(turns % count == 0 for turns in costs.counted_loops):
            found.append(f"a loop runs over the {over}")
    return found + ["it calls back to the host"] * bool(costs.callbacks)


def _costs(name: str) -> Costs:
    return costs_of(compile_for_gpu(*PROGRAMS[name]()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", default=[""], nargs="+", help="the programs whose names hold these words"
    )
    asked = parser.parse_args().only
    names = [name for name in PROGRAMS if any(text in name for text in asked)]
    if missing := missing_tool():
        print(f"No GPU program was checked, as this machine lacks {missing}.")
        return 1 if os.environ.get("CI") else 0
    # The plugin serves as a compiler alone, and every choice is made as on that card.
    jax.config.update("jax_platforms", "cpu")
    os.environ.update(JAXMLME_PLAN="gpu", JAXMLME_MEMORY_GIB=str(A100_GIB / 2))

    header("program", "launches", "in a step", "round trips in a step", "memory")
    found = []
    with ThreadPoolExecutor(2) as pool:  # one can be traced while the other compiles
        for name, costs in zip(names, pool.map(_costs, names)):
            whole, step = costs.whole, costs.step
            row(name, whole.launches, step.launches, step.round_trips, f"{costs.gib:.2f} GiB")
            found += [f"{name}: {fault}." for fault in faults(costs, BUDGETS[name])]
    print("", *found or ["Every program is within its budget."], sep="\n")
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
