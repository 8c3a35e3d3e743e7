"""Write the simulated files of counts in this folder: python examples/simulate.py"""

from pathlib import Path

import jax
import numpy as np

import jaxmlme as jm

FOLDER = Path(__file__).parent
KETS = dict(
    zip("HVDR", np.array([[1, 0], [0, 1], [1, 1], [1, 1j]]) / np.sqrt([[1], [1], [2], [2]]))
)


def write(name: str, truth: str, header: str, rows: list[str]) -> None:
    lines = [f"# Simulated, not measured: {truth}.", header, *rows, ""]
    (FOLDER / f"simulated_{name}.csv").write_text("\n".join(lines))


def pair(weight: float, phase: float = 0.0) -> np.ndarray:
    ket = np.array([1, 0, 0, np.exp(1j * phase)]) / np.sqrt(2)
    return weight * np.outer(ket, ket.conj()) + (1 - weight) * np.eye(4) / 4


def pauli_rows(m: jm.Pauli, counts: np.ndarray, start: str = "") -> list[str]:
    width = len(m.labels[0])
    return [
        f"{start}{m.labels[j // m.dim]},{j % m.dim:0{width}b},{n:.0f}" for j, n in enumerate(counts)
    ]


def main() -> None:
    m, keys, columns = (
        jm.Pauli(["ZZ", "XX"]),
        jax.random.split(jax.random.key(0), 8),
        "setting,outcome,count",
    )
    counts = jm.random.counts(jax.random.key(1), m, pair(0.95), 2000)
    write("bell", "95% of (|00> + |11>)/sqrt 2 and 5% white noise", columns, pauli_rows(m, counts))

    rows = []
    for key, weight, hours in zip(keys, (0.95, 0.9, 0.8, 0.65), (0, 2, 4, 6)):
        rows += pauli_rows(m, jm.random.counts(key, m, pair(weight), 2000), f"{hours},")
    write("sweep", "a Bell state that fades into white noise", f"hours,{columns}", rows)

    names = [a + b for a in KETS for b in KETS]
    projectors = jm.Projectors([np.kron(KETS[a], KETS[b]) for a, b in names])
    counts = jm.random.counts(keys[4], projectors, pair(0.93, 0.2), 40_000)
    rows = [f"{a},{b},{n:.0f}" for (a, b), n in zip(names, counts)]
    write("photons", "93% of (|HH> + exp(0.2i)|VV>)/sqrt 2", "Alice,Bob,coincidences", rows)

    inputs, axes, hadamard = (
        ["0", "1", "+", "+i"],
        jm.Pauli(["X", "Y", "Z"]),
        np.array([1, 1, 1, -1]) / 2,
    )
    channel = 0.96 * np.outer(hadamard, hadamard) + 0.04 * np.eye(4) / 4
    counts = jm.random.counts(keys[5], jm.Process(inputs, axes), channel, 2000).reshape(4, -1)
    rows = [row for name, own in zip(inputs, counts) for row in pauli_rows(axes, own, f"{name},")]
    write("gate", "a Hadamard gate with 4% depolarisation", f"input,{columns}", rows)

    readout = np.diag([0.98, 0.02, 0.07, 0.93]) / 2
    counts = jm.random.counts(keys[6], jm.Detector(inputs, 2), readout, 10_000)
    rows = [f"{inputs[j // 2]},{j % 2},{n:.0f}" for j, n in enumerate(counts)]
    write("detector", "a readout that errs on 2% of |0> and 7% of |1>", "input,outcome,count", rows)

    qubit, bloch = jm.Pauli(["X", "Z"]), np.array([[1.5, 0.4 - 0.3j], [0.4 + 0.3j, 0.5]]) / 2
    rows = pauli_rows(qubit, jm.random.counts(keys[7], qubit, bloch, 1000))
    write("qubit", "the Bloch vector (0.4, 0.3, 0.5)", columns, rows)

    axis = np.linspace(-2.7, 2.7, 19)
    alphas, cats = (axis[:, None] + 1j * axis).ravel(), ("cat:1.5", "odd-cat:1.5")
    parity = jm.DisplacedParity(alphas, 30)
    even, odd = (jm.random.counts(0, parity, name, 10**12) / 10**12 for name in cats)
    means = np.random.default_rng(0).normal(2 * (0.9 * even + 0.1 * odd)[::2] - 1, 0.02)
    rows = [f"{a.real:.1f},{a.imag:.1f},{mean:.3f},0.02" for a, mean in zip(alphas, means)]
    write("cat", "90% even and 10% odd cat of amplitude 1.5", "re,im,parity,error", rows)


if __name__ == "__main__":
    main()
