"""Accelerated projected gradient on Pauli counts, in NumPy: the field's quickest plain-ML method.

The method is that of Shang, Zhang and Ng. It finds some ML state, with no
regard to entropy, and it stops at a gap.
"""

import numpy as np
from scipy.linalg import hadamard


class PauliMap:
    """ρ ↦ p and its adjoint, through the means of all Pauli strings. It is built once, untimed."""

    def __init__(self, labels: list[str]) -> None:
        self.dim = dim = 2 ** len(labels[0])
        x, z = (
            np.array([int("".join("01"[c in on] for c in label), 2) for label in labels])
            for on in ("XY", "YZ")
        )
        k = np.arange(dim)
        self.strings = ((x[:, None] & k) * dim + (z[:, None] & k)).ravel()
        self.shifted = k * dim + (k ^ k[:, None])  # [x, k] is the place of ρ[k, k ⊕ x]
        self.unshifted = np.argsort(self.shifted.ravel()).reshape(dim, dim)
        self.signs = (1.0 - ((np.bitwise_count(k[:, None] & k) + 1) & 2)) / dim
        self.walsh = [hadamard(size) * 1.0 for size in ([dim] if dim <= 64 else [16, dim // 16])]
        self.rows = None
        if dim * dim * len(labels) * dim <= 2**15:
            operators = [self.adjoint(y) for y in np.eye(len(labels) * dim)]
            self.rows = np.array(operators).reshape(len(operators), -1).view(float)

    def transform(self, a: np.ndarray) -> np.ndarray:
        if len(self.walsh) == 1:
            return a.reshape(-1, self.dim) @ self.walsh[0]
        low, high = self.walsh
        return high @ (a.reshape(-1, len(low)) @ low).reshape(-1, len(high), len(low))

    def forward(self, rho: np.ndarray) -> np.ndarray:
        if self.rows is not None:
            return self.rows @ rho.ravel().view(float)
        means = self.transform((rho.real + rho.imag).take(self.shifted)).ravel()
        return self.transform((means * self.signs.ravel()).take(self.strings)).ravel()

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        if self.rows is not None:
            return (y @ self.rows).view(complex).reshape(self.dim, -1)
        weights = np.bincount(self.strings, self.transform(y).ravel(), self.dim**2)
        packed = self.transform(weights * self.signs.ravel()).take(self.unshifted)
        return (0.5 + 0.5j) * packed + (0.5 - 0.5j) * packed.T


def project(a: np.ndarray) -> np.ndarray:
    """The nearest state: its eigenvalues are those of `a`, projected on the simplex."""
    values, vectors = np.linalg.eigh(a)
    shift = ((values[::-1].cumsum() - 1) / np.arange(1, len(a) + 1)).max()
    first = values.searchsorted(shift, "right")
    kept = vectors[:, first:]
    return (kept * (values[first:] - shift)) @ kept.conj().T


def apg(pauli: PauliMap, counts: np.ndarray, gap: float = 1e-8) -> np.ndarray:
    """Maximise Σ f log p, for settings with equal numbers of shots."""
    f, unseen = counts / counts.sum(), 1.0 * (counts == 0)
    rho = ahead = np.eye(pauli.dim, dtype=complex) / pauli.dim
    p = p_ahead = pauli.forward(rho)
    length, theta = 1.0 / pauli.dim, 1.0
    for step in range(1, 100_000):
        ratios = f / (p_ahead + unseen)
        slope = pauli.adjoint(ratios)
        while True:
            new = project(ahead + length * slope)
            p_new, move = pauli.forward(new), new - ahead
            change = (p_new - p_ahead) / (p_ahead + unseen)
            # The loss beyond first order, in a form that does not cancel near the optimum.
            bound = np.vdot(move, move).real / (2 * length)
            if change.min() > -1 and f @ (change - np.log1p(change)) <= bound:
                break
            length /= 2
        if step % 10 == 0 and np.linalg.eigvalsh(pauli.adjoint(f / (p_new + unseen)))[-1] < 1 + gap:
            return new
        momentum = new - rho
        following = (1 + (1 + 4 * theta**2) ** 0.5) / 2
        weight = (theta - 1) / following
        p_ahead = p_new + weight * (p_new - p)
        if np.vdot(move, momentum).real < 0 or (p_ahead + unseen).min() <= 0:
            ahead, p_ahead, theta = new, p_new, 1.0
        else:
            ahead, theta = new + weight * momentum, following
        rho, p, length = new, p_new, 1.1 * length
    raise RuntimeError("APG did not reach the gap.")


def batched_apg(pauli: PauliMap, counts: np.ndarray, gap: float = 1e-8) -> np.ndarray:
    """The same for a batch of small states. A member that has finished leaves the arrays."""
    members, dim, rows = len(counts), pauli.dim, pauli.rows
    f, unseen = counts / counts.sum(axis=1, keepdims=True), 1.0 * (counts == 0)
    rho = np.tile(np.eye(dim, dtype=complex).ravel().view(float) / dim, (members, 1))
    ahead, p, p_ahead = rho.copy(), rho @ rows.T, rho @ rows.T
    length, theta = np.full((members, 1), 1.0 / dim), np.ones((members, 1))
    found, left = np.empty_like(rho), np.arange(members)

    def matrices(flat: np.ndarray) -> np.ndarray:
        return flat.view(complex).reshape(-1, dim, dim)

    for step in range(1, 100_000):
        inverses = 1 / (p_ahead + unseen)
        values, vectors = np.linalg.eigh(matrices(ahead + length * ((f * inverses) @ rows)))
        shift = ((values[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, dim + 1)).max(axis=1)
        weighted = vectors * np.maximum(values - shift[:, None], 0)[:, None]
        new = (weighted @ vectors.conj().swapaxes(1, 2)).reshape(len(left), -1).view(float)
        p_new, move, onward = new @ rows.T, new - ahead, new - rho
        change = (p_new - p_ahead) * inverses
        short = length[:, 0] * np.vecdot(f * change, change) <= np.vecdot(move, move)
        steep = change.min(axis=1) <= -0.5
        accepted = (short & ~steep)[:, None]
        ahead[steep], p_ahead[steep], theta[steep] = rho[steep], p[steep], 1.0

        following = (1 + np.sqrt(1 + 4 * theta**2)) / 2
        carried = (theta - 1) / following * (p_new - p)
        restart = (np.vecdot(move, onward) < 0) | ((p_new / 2 + carried + unseen).min(axis=1) <= 0)
        weight = ~restart[:, None] * (theta - 1) / following
        ahead = np.where(accepted, new + weight * onward, ahead)
        p_ahead = np.where(accepted, p_new + weight * (p_new - p), p_ahead)
        theta = np.where(accepted, np.where(restart[:, None], 1.0, following), theta)
        rho, p = np.where(accepted, new, rho), np.where(accepted, p_new, p)
        length = length * np.where(accepted, 1.1, 0.5)
        if step % 10 == 0:
            going = np.linalg.eigvalsh(matrices((f / (p + unseen)) @ rows))[:, -1] >= 1 + gap
            found[left[~going]] = rho[~going]
            if not going.any():
                return matrices(found)
            arrays = left, f, unseen, rho, ahead, p, p_ahead, length, theta
            left, f, unseen, rho, ahead, p, p_ahead, length, theta = (a[going] for a in arrays)
    raise RuntimeError("APG did not reach the gap.")
