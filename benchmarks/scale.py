"""Many states, many qubits and many samples. Each row runs in its own process."""

from functools import partial

import jax
import numpy as np

import jaxmlme as jm
from jaxmlme.base.linalg import unpack

from . import peers, problems
from .common import DATA, arguments, duration, header, in_fresh_process, once, peak_gib, row, timed
from .problems import trace_distance


def compiled(call: object, *data: object) -> tuple[jm.Fit, float, str]:
    """Compile, run, and take the median of three more runs. A job of over a minute runs once."""
    program, compiling = once(jax.jit(call).lower(*data).compile)
    fit, seconds = once(partial(program, *data))
    if seconds < 60:
        seconds = float(np.median([once(partial(program, *data))[1] for _ in range(3)]))
    return fit, seconds, f"{compiling:.0f} s"


def report(job: str, fit: jm.Fit, seconds: float, compiling: str, error: str, against: str) -> None:
    converged = f"{np.sum(fit.converged)} of {fit.converged.size}"
    row(job, duration(seconds), compiling, converged, error, f"{peak_gib():.2f} GiB", against)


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
        m = jm.POVM(unpack(m._packed(np.eye(64, dtype=complex))), m.settings)
    method = "auto" if kind == "default" else "gibbs"
    fit, seconds, compiling = compiled(partial(jm.estimate, method=method), m, counts)
    error = trace_distance(fit.rho, np.load(DATA / "ions-3q-6q/6q_mixture_rho_mlme_recomputed.npy"))
    report(f"six ions, {kind}", fit, seconds, compiling, f"distance {error:.0e}", "")


def qubits(count: int, settings: int, tolerance: float | None) -> None:
    """Noisy counts fitted to a tolerance, or, without one, a planted Gibbs state."""
    m, counts, *answer = (problems.noisy_pauli if tolerance else problems.planted_pauli)(
        0, count, settings
    )
    mixed = problems.random_state(np.random.default_rng(0), m.dim)
    diagonalise = partial(jax.jit(jax.numpy.linalg.eigh).lower(mixed).compile(), mixed)
    eigh = once(diagonalise)[1] if count > 10 else timed(diagonalise, 3).seconds
    del mixed, diagonalise
    fit, seconds = once(partial(jm.estimate, m, counts, method=jm.Factored(tolerance=tolerance)))
    error = f"distance {trace_distance(fit.rho, answer[0]):.0e}" if answer else f"gap {fit.gap:.0e}"
    job = f"{count} qubits, {settings} settings, {'planted' if answer else 'noisy'}"
    report(job, fit, seconds, "included", error, f"{seconds / eigh:.0f} eigh calls")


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
    "eight": ["qubits(8, 50, 1e-7)", "qubits(8, 20, None)"],
    "ten": ["qubits(10, 100, 1e-6)"],
    "twelve": ["qubits(12, 100, 1e-6)"],
    "homodyne": ["homodyne(25_000)", "homodyne(100_000)"],
}


def main() -> None:
    args = arguments(__doc__, only={"choices": list(JOBS), "nargs": "+"})
    names = args.only or [name for name in JOBS if name != "ions" or DATA.is_dir()]
    header("job", "time", "compile", "converged", "error", "peak memory", "against")
    for job in (
        ["qubits(3, 5, 1e-7)"] if args.quick else [job for name in names for job in JOBS[name]]
    ):
        in_fresh_process("benchmarks.scale", job)


if __name__ == "__main__":
    main()
