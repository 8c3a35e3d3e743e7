"""Many states, many qubits and many samples. Each row runs in its own process."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxmlme as jm

from . import peers, problems
from .common import DATA, arguments, duration, header, in_fresh_process, once, peak_gib, row, timed
from .problems import trace_distance

_MOST_DIAGONALISED = 12  # qubits; one eigh of fourteen would take over an hour


def compiled(call: object, *data: object) -> tuple[jm.Fit, float, str]:
    """Compile, run, and take the median of three more runs. A job of over a minute runs once."""
    program, compiling = once(jax.jit(call).lower(*data).compile)
    fit, seconds = once(partial(program, *data))
    if seconds < 60:
        seconds = float(np.median([once(partial(program, *data))[1] for _ in range(3)]))
    return fit, seconds, f"{compiling:.0f} s"


def report(
    job: str, fit: Any, seconds: float, compiling: str, error: str, against: str, memory: float = 0
) -> None:
    converged = f"{np.sum(fit.converged)} of {fit.converged.size}"
    memory = memory or peak_gib()
    row(job, duration(seconds), compiling, converged, error, f"{memory:.2f} GiB", against)


def batch(*sizes: int) -> None:
    rng = np.random.default_rng(0)
    operators = problems.random_povm(rng, 4, 8, 1)
    states = [problems.random_state(rng, 4, 1 + i % 4) for i in range(max(sizes))]
    counts = rng.multinomial(1000, problems.born(operators, np.array(states))) * 1.0
    peers.qics_mlme(operators, counts[-1])
    qics = once(lambda: [peers.qics_mlme(operators, c) for c in counts[:20]])[1] / 20
    solve = partial(jm.estimate, jm.POVM(operators))
    compiling = f"{once(partial(solve, counts[:2048]))[1]:.0f} s"

    def per_call(size: int) -> float:
        """Every size solves all the states, so that each sees as much of the machine's drift."""
        parts = np.split(counts, len(counts) // size)
        return float(np.mean([once(partial(solve, part))[1] for part in parts]))

    fits = [solve(counts[:size]) for size in sizes]
    times = np.median([[per_call(size) for size in sizes] for _ in range(3)], axis=0)
    for size, fit, seconds in zip(sizes, fits, times):
        against = f"{qics * size / seconds:.0f} × QICS ({duration(qics)} each)"
        report(
            f"{size} two-qubit states", fit, seconds, compiling, f"gap {fit.gap.max():.0e}", against
        )


def six_ions(kind: str) -> None:
    m, counts = jm.load(DATA / "ions-3q-6q/6q_mixture.csv")
    if kind == "dense":
        m = jm.POVM(m._model.operators.dense(), m.settings)
    method = "auto" if kind == "default" else "gibbs"
    fit, seconds, compiling = compiled(partial(jm.estimate, method=method), m, counts)
    error = trace_distance(fit.rho, np.load(DATA / "ions-3q-6q/6q_mixture_rho_mlme_recomputed.npy"))
    report(f"six ions, {kind}", fit, seconds, compiling, f"distance {error:.0e}", "")


def qubits(count: int, settings: int) -> None:
    """The first call of the default. The unit is timed afterwards, so its memory is not counted."""
    m, counts = problems.noisy_pauli(0, count, settings)
    fit, seconds = once(partial(jm.estimate, m, counts))
    memory, against = peak_gib(), ""
    if count <= _MOST_DIAGONALISED:
        mixed = problems.random_state(np.random.default_rng(0), m.dim)
        diagonalise = partial(jax.jit(jax.numpy.linalg.eigh).lower(mixed).compile(), mixed)
        eigh = once(diagonalise)[1] if count > 10 else timed(diagonalise, 3).seconds
        against = f"{seconds / eigh:.3g} eigh calls"
    job = f"{count} qubits, {settings} settings, rank {fit.factor.shape[1]}"
    report(job, fit, seconds, "included", f"gap {fit.gap:.0e}", against, memory)


def planted(count: int, settings: int) -> None:
    m, counts, answer = problems.planted_pauli(0, count, settings)
    fit, seconds = once(partial(jm.estimate, m, counts))
    error = f"distance {trace_distance(fit.rho, answer):.0e}"
    report(f"{count} qubits, {settings} settings, planted", fit, seconds, "included", error, "")


def resamples(name: str, samples: int = 40) -> None:
    m, counts = jm.load(DATA / f"ions-3q-6q/{name}.csv")
    fit, warm, _ = timed(partial(jm.estimate, m, counts))
    job = partial(jm.bootstrap, m, counts, lambda rho: rho, samples=samples)
    found, seconds, first = timed(job)
    near = np.asarray(jm.fidelity(found.samples, fit.rho))
    error = f"fidelities {near.min():.3f} to {near.max():.3f}"
    against = f"{seconds / samples / warm:.2f} warm fits"
    report(
        f"a resample of {name}",
        found,
        seconds / samples,
        f"{first - seconds:.0f} s",
        error,
        against,
    )


def homodyne(samples: int) -> None:
    rng, alpha, levels = np.random.default_rng(0), 1 + 0.7j, np.arange(15)
    phases = rng.uniform(0, 2 * np.pi, samples)
    x = rng.normal(np.sqrt(2) * (alpha * np.exp(-1j * phases)).real, np.sqrt(0.5))
    fit, seconds, compiling = compiled(jm.estimate, jm.Homodyne(phases, x, 15), np.ones(samples))
    fidelity = jm.fidelity(fit.rho, alpha**levels / np.sqrt(np.cumprod(np.maximum(levels, 1.0))))
    report(
        f"{samples} homodyne samples",
        fit,
        seconds,
        compiling,
        f"fidelity {fidelity:.4f}",
        f"{fit.steps} steps",
    )


def six_ion_witness() -> None:
    m, counts = jm.load(DATA / "ions-3q-6q/6q_mixture.csv")
    witness = np.load(DATA / "ions-3q-6q/6q_witness.npy")
    verdict, seconds, compiling = compiled(
        lambda c: jm.verify_entanglement(m, c, (2,) * 6, witnesses=witness), counts
    )
    report(
        "six-ion witness at 0.95", verdict, seconds, compiling, f"at most {verdict.value:.2e}", ""
    )


JOBS = {
    "batch": ["batch(8192, 98_304)"],
    "ions": ["six_ions('default')", "six_ions('gibbs')", "six_ions('dense')", "six_ion_witness()"],
    "resamples": ["resamples('6q_mixture')", "resamples('6q_a1_a1')"],
    "eight": ["planted(8, 20)"],
    "ten": ["qubits(10, 100)"],
    "twelve": ["qubits(12, 100)"],
    "fourteen": ["qubits(14, 100)"],
    "homodyne": ["homodyne(25_000)", "homodyne(100_000)"],
}


def main() -> None:
    args = arguments(__doc__, only={"choices": list(JOBS), "nargs": "+"})
    names = args.only or [
        name for name in JOBS if name not in ("ions", "resamples") or DATA.is_dir()
    ]
    header("job", "time", "compile", "converged", "error", "peak memory", "against")
    for job in ["qubits(3, 5)"] if args.quick else [job for name in names for job in JOBS[name]]:
        in_fresh_process("benchmarks.scale", job)


if __name__ == "__main__":
    main()
