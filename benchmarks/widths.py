"""Certified fidelity intervals beside the likelihood-ratio interval, and large claims.

That interval holds the fidelities whose best state has 2 log L within 3.84 of the maximum. It has
its level only in the limit of many counts, so it is a floor for the width.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxmlme as jm
from jaxmlme.physics.names import gate_ket, named_gate, named_ket

from .common import DATA, arguments, duration, header, once, row
from .families import all_settings, pure, sample

_CHI2 = 3.841


def noisy(ket: np.ndarray, weight: float) -> np.ndarray:
    return weight * pure(ket) + (1 - weight) * np.eye(len(ket)) / len(ket)


def ghz(qubits: int, labels: list[str] | None = None, weight: float = 0.9) -> tuple:
    ket = named_ket("ghz", 2**qubits)
    return jm.Pauli(labels or all_settings(qubits)), ket, noisy(ket, weight)


def gate(name: str, qubits: int) -> tuple:
    ket = np.asarray(gate_ket(named_gate(name, 2**qubits, 2**qubits)))
    inputs = [" ".join(label).replace("i", "+i") for label in all_settings(qubits, "01+i")]
    return jm.Process(inputs, jm.Pauli(all_settings(qubits))), ket, noisy(ket, 0.95)


def counts_of(m: jm.Pauli, rho: np.ndarray, seed: int, shots: int = 1000) -> np.ndarray:
    return sample(np.random.default_rng(seed), m, np.asarray(m.probabilities(rho)), shots)


def tilted(m: jm.Pauli, ket: np.ndarray) -> Callable:
    """−log L − tilt·F of a factor, with its gradient, and with −log L and F themselves."""

    def objective(x: jax.Array, counts: jax.Array, tilt: float) -> tuple:
        factor = (x[: x.size // 2] + 1j * x[x.size // 2 :]).reshape(m.dim, m.dim)
        factor = m._model.system.project_factor(factor)
        rho = factor @ factor.conj().T / jnp.vdot(factor, factor).real
        loss = -counts @ jnp.log(m._model.operators.forward(rho) + 1e-300)
        fidelity = (ket.conj() @ rho @ ket).real / np.vdot(ket, ket).real
        return loss - tilt * fidelity, (loss, fidelity)

    return jax.jit(jax.value_and_grad(objective, has_aux=True))


def ratio_width(objective: Callable, m: jm.Pauli, counts: np.ndarray) -> float:
    values, vectors = np.linalg.eigh(jm.estimate(m, counts).rho)
    root = vectors * np.sqrt(np.maximum(values, 1e-6))

    def best(tilt: float) -> np.ndarray:
        def evaluate(x: np.ndarray) -> tuple:
            (value, _), gradient = objective(x, counts, tilt)
            return float(value), np.asarray(gradient)

        start, options = (
            np.r_[root.real.ravel(), root.imag.ravel()],
            {"ftol": 1e-14, "maxiter": 400},
        )
        found = minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
        return np.array(objective(found.x, counts, tilt)[0][1])

    (least, centre), width = best(0.0), 0.0
    for tilt in np.array([-1, 1]) * 3 * counts.sum() ** 0.5:
        for _ in range(2):  # the loss is nearly a parabola in the fidelity
            loss, fidelity = best(tilt)
            scale = np.sqrt(_CHI2 / (2 * (loss - least)))
            tilt *= scale
        width += abs(fidelity - centre) * scale
    return width


def widths(seeds: int) -> None:
    header("complete counts", "certified width", "likelihood ratio", "ratio")
    cases = {f"GHZ, {n} qubits": partial(ghz, n) for n in (3, 4, 6)} | {
        "CZ": partial(gate, "cz", 2)
    }
    for name, build in cases.items():
        m, ket, rho = build()
        objective, found = tilted(m, ket), []
        for counts in (counts_of(m, rho, seed) for seed in range(seeds)):
            ours = jm.bounds(m, counts, pure(ket))
            found.append([ours.upper - ours.lower, ratio_width(objective, m, counts)])
        ours, floor = np.mean(found, axis=0)
        row(name, f"{ours:.4f}", f"{floor:.4f}", f"{ours / floor:.2f}")


def large() -> None:
    header("claim", "first call", "warm", "result", "truth")
    cases = {
        "GHZ, 6 qubits, complete": partial(ghz, 6),
        "GHZ, 6 qubits, two settings": partial(ghz, 6, ["Z" * 6, "X" * 6]),
        "GHZ, 9 qubits, two settings": partial(ghz, 9, ["Z" * 9, "X" * 9]),
        "GHZ, 10 qubits, two settings": partial(ghz, 10, ["Z" * 10, "X" * 10]),
        "CCX, complete": partial(gate, "ccx", 3),
    }
    for name, build in cases.items():
        m, ket, rho = build()
        counts, truth = counts_of(m, rho, 0), np.vdot(pure(ket), rho).real
        (_, first), (found, warm) = (once(partial(jm.bounds, m, counts, pure(ket))) for _ in "12")
        interval = f"{found.lower:.4f} to {found.upper:.4f}"
        row(f"{name}: fidelity", duration(first), duration(warm), interval, f"{truth:.4f}")
        if not isinstance(m, jm.Process):
            verdict(name, m, counts, "0.45")
    for name in ["6q_mixture", "6q_a1_a1"] * DATA.is_dir():
        verdict(f"six ions, {name}", *jm.load(DATA / f"ions-3q-6q/{name}.csv"), "")


def verdict(name: str, m: jm.Pauli, counts: np.ndarray, truth: str) -> None:
    job = partial(jm.verify_entanglement, m, counts, (2,) * (m.dim.bit_length() - 1), cut=0)
    (_, first), (found, warm) = once(job), once(job)
    result = f"at least {found.negativity:.3f}" if found.entangled else "not certified"
    row(f"{name}: negativity", duration(first), duration(warm), result, truth)


def main() -> None:
    args = arguments(__doc__, only={"choices": ["widths", "large"]})
    if args.only != "large":
        widths(1 if args.quick else 3)
    if args.only != "widths":
        large()


if __name__ == "__main__":
    main()
