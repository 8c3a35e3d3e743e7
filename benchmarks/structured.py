"""Estimates, bounds, verdicts and uniqueness on the states that people prepare.

Families are crossed with measurements and counts. An answer is wrong if it has a clean status and
contradicts something that is known by construction.
"""

from collections import Counter
from typing import NamedTuple

import jax
import numpy as np

import jaxmlme as jm
from jaxmlme.physics.paulis import pauli_matrix

from .common import arguments, header, row
from .families import (
    FAMILIES,
    GHZ_SETTINGS,
    SIXTEEN,
    all_settings,
    polarisers,
    sample,
    with_white_noise,
)
from .problems import born, trace_distance

SHOTS = (0, 0, 0, 0, *(10**n for n in range(10)))  # in each setting; 0 is exact probabilities
SLACK = 1e-6


class Design(NamedTuple):
    measurement: jm.Pauli | jm.Projectors
    complete: bool
    problems: int


def designs() -> dict[str, Design]:
    return {
        "2 qubits, all 9 settings": Design(jm.Pauli(all_settings(2)), True, 16384),
        "2 qubits, X and Z": Design(jm.Pauli(all_settings(2, "XZ")), False, 16384),
        "2 qubits, XX and ZZ": Design(jm.Pauli(["XX", "ZZ"]), False, 16384),
        "2 qubits, repeated settings": Design(
            jm.Pauli(["ZZ", "XX", "ZZ", "XY", "XX"]), False, 16384
        ),
        "16 projectors, lossy": Design(polarisers(SIXTEEN), True, 16384),
        "8 projectors, lossy": Design(polarisers("HH HV VV DD DA RD HD DV"), False, 8192),
        "3 qubits, all 27 settings": Design(jm.Pauli(all_settings(3)), True, 6144),
        "3 qubits, 5 GHZ settings": Design(jm.Pauli(GHZ_SETTINGS), False, 4096),
    }


class Batch(NamedTuple):
    truth: np.ndarray
    counts: np.ndarray
    exact: np.ndarray  # the counts are probabilities, so the truth is in the ML set
    separable: np.ndarray


def draw(m: jm.Pauli | jm.Projectors, size: int, seed: int) -> Batch:
    rng, qubits = np.random.default_rng([seed, m.outcomes]), m.dim.bit_length() - 1
    prepared = [FAMILIES[i % len(FAMILIES)](rng, qubits) for i in range(size)]
    truth = np.array([with_white_noise(rng, state.rho) for state in prepared])
    shots, p = rng.choice(SHOTS, size), np.asarray(m.probabilities(truth))
    counts = np.array([sample(rng, m, own, n) if n else own for own, n in zip(p, shots)])
    return Batch(truth, counts, shots == 0, np.array([state.separable for state in prepared]))


class Checked(NamedTuple):
    converged: np.ndarray
    wrong: dict[str, np.ndarray]  # by the fact that is contradicted


def _likelihoods(m: jm.Pauli | jm.Projectors, counts: np.ndarray, rho: np.ndarray) -> np.ndarray:
    p = born(np.asarray(m._model.operators.dense()), rho)
    shares = np.where(counts > 1e-15, np.maximum(p, 1e-300) / p.sum(-1, keepdims=True), 1.0)
    return np.sum(counts * np.log(shares), -1) / counts.sum(-1)


def _entropies(rho: np.ndarray) -> np.ndarray:
    values = np.maximum(np.linalg.eigvalsh(rho), 1e-300)
    return -np.sum(values * np.log(values), -1)


def check_estimates(design: Design, batch: Batch) -> tuple[Checked, np.ndarray]:
    m = design.measurement
    fit = jax.tree.map(np.asarray, jm.estimate(m, batch.counts))
    lost = _likelihoods(m, batch.counts, batch.truth) - _likelihoods(m, batch.counts, fit.rho)
    wrong = {
        "not a state": ~(np.linalg.eigvalsh(fit.rho)[:, 0] > -1e-14),
        "less likely than the truth": lost > 1e-8,
        "less entropy than the truth": batch.exact
        & (_entropies(batch.truth) > _entropies(fit.rho) + SLACK),
        "not the truth": batch.exact
        & design.complete
        & (trace_distance(fit.rho, batch.truth) > 1e-7),
    }
    return Checked(fit.converged, wrong), fit.rho


def check_bounds(design: Design, batch: Batch, member: np.ndarray, solver: str) -> Checked:
    """`member` is a state that is known to be in the ML set."""
    m, qubits = design.measurement, design.measurement.dim.bit_length() - 1
    observables = np.array([pauli_matrix(a.ljust(qubits, "Z")) for a in ("XY", "YY")])
    found = jm.bounds(m, batch.counts, observables, confidence=None, solver=solver)
    lower, upper, means = (
        np.asarray(found.lower),
        np.asarray(found.upper),
        born(observables, member),
    )
    wrong = {
        "bounds exclude an ML state": ((means < lower - SLACK) | (means > upper + SLACK)).any(-1),
        "bounds miss a point": batch.exact & design.complete & (upper - lower > 1e-5).any(-1),
    }
    return Checked(np.asarray(found.converged), wrong)


def check_verdicts(design: Design, batch: Batch, solver: str) -> Checked:
    m = design.measurement
    found = jm.verify_entanglement(m, batch.counts, (2, m.dim // 2), confidence=None, solver=solver)
    transposed = batch.truth.reshape(-1, 2, m.dim // 2, 2, m.dim // 2).swapaxes(1, 3)
    lowest = np.linalg.eigvalsh(transposed.reshape(batch.truth.shape))[:, 0]
    entangled = np.asarray(found.entangled)
    wrong = {
        "separable, but certified": batch.exact & batch.separable & entangled,
        "value below the truth's": batch.exact & (np.asarray(found.value) < lowest - SLACK),
        "entanglement missed": batch.exact & design.complete & (lowest < -1e-5) & ~entangled,
    }
    return Checked(np.asarray(found.converged), wrong)


def check_uniqueness(design: Design, batch: Batch, rho: np.ndarray, solver: str) -> Checked:
    found = jm.uniqueness(design.measurement, batch.counts, solver=solver)
    unique, apart = np.asarray(found.unique), np.linalg.norm(rho - batch.truth, axis=(1, 2))
    interior = np.linalg.eigvalsh(batch.truth)[:, 0] > 1e-5
    wrong = {
        "complete, but not unique": design.complete & (batch.counts > 1e-9).all(-1) & ~unique,
        "unique, but has room": batch.exact & (not design.complete) & interior & unique,
        "narrower than two members": batch.exact & (np.asarray(found.width_bound) < apart - SLACK),
    }
    return Checked(np.asarray(found.converged), wrong)


def check(design: Design, size: int, seed: int, solver: str = "jax") -> dict[str, Checked]:
    """Claims take far longer than estimates, so they are checked on the first problems only."""
    batch = draw(design.measurement, size, seed)
    estimates, rho = check_estimates(design, batch)
    member = np.where(batch.exact[:, None, None], batch.truth, rho)
    many = min(size, 4096 if design.measurement.dim == 4 else 512)
    first, few = (jax.tree.map(lambda a, n=n: a[:n], batch) for n in (many, many // 8))
    return {
        "estimate": estimates,
        "bounds": check_bounds(design, first, member[:many], solver),
        "verdict": check_verdicts(design, first, solver),
        "uniqueness": check_uniqueness(design, few, rho[: many // 8], solver),
    }


def faults(result: Checked) -> dict[str, list[int]]:
    found = {name: np.flatnonzero(flags & result.converged) for name, flags in result.wrong.items()}
    return {name: members.tolist() for name, members in found.items() if members.size}


def main() -> None:
    args = arguments(__doc__, seed={"type": int, "default": 0}, solver={"default": "jax"})
    header(
        "measurement", "estimates", "bounds", "verdicts", "uniqueness", "wrong, with a clean status"
    )
    asked, converged = Counter(), Counter()
    for name, design in designs().items():
        results = check(design, 64 if args.quick else design.problems, args.seed, args.solver)
        for kind, result in results.items():
            asked[kind] += result.converged.size
            converged[kind] += int(result.converged.sum())
        shares = [f"{r.converged.sum()} of {r.converged.size}" for r in results.values()]
        row(name, *shares, str([f for f in map(faults, results.values()) if f] or 0))
    row("all", *(f"{100 * converged[k] / n:.2f}% of {n}" for k, n in asked.items()), "")


if __name__ == "__main__":
    main()
