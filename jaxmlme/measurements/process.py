"""Known inputs sent through an unknown channel, or into an unknown detector.

The operators d_in·ρ_kᵀ ⊗ Π_j are applied through their two factors alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float
from scipy.special import chdtrc

from ..base import speed
from ..base.checks import (
    array_module,
    as_numbers,
    is_traced,
    require_hermitian,
    require_host_memory,
    require_whole,
)
from ..base.types import Flag, Matrix, Outcomes
from ..matrices import hermitian_part, inner, pack, trace
from ..physics.alphabet import named_inputs
from ..physics.channels import ChannelShape
from ..physics.paulis import holds_text
from ..physics.systems import Channel, ClassicalChannel, LossyChannel, System
from ..runtime.members import batch_of
from ..runtime.transforms import pytree, static
from .base import HeldArray, Measurement, copied, require_single, selected
from .counts import Multinomial
from .model import Caveats, Grouping, Model
from .operators import DenseOperators, OperatorMap, are_positive
from .povm import Projectors

INPUT_ROUNDING = 1e-6  # of an input's trace and eigenvalues, or of a sum of operators
_CHANCE = 1e-4  # with which Poisson totals of one mean would be as uneven as those that warn
_LEAST_SPREAD = 0.01  # totals with a smaller relative spread would hardly change a fidelity
_EXPLAINED = 0.9  # the share of that spread which some effect E, with total ∝ tr ρE, must explain
_LOSS_WARNING = (
    "The inputs' totals differ by up to {:.0%}, as if the gate had a loss that depends on its "
    "input. This fit forces it to preserve the trace, which may be wrong. If every input was sent "
    "equally often, use lossy=True (--lossy)."
)
MAX_DIM = 256  # of the Choi matrix: a gate on four qubits

InputStates = Complex[ArrayLike, "k d *d"] | Sequence[str]


@pytree
class Circuits(OperatorMap):
    """Every pair of an input and an outcome, or those in `kept`. Then the equalities, if any."""

    inputs: Complex[Array, "k i i"]
    outputs: OperatorMap
    shape: ChannelShape = static()
    complete: bool = static(False)
    fast: bool = static(False)
    equalities: int = static(0)
    kept: Float[Any, " m"] | None = None  # floats pass through derivatives like any constant

    @property
    def sizes(self) -> tuple[int, int]:
        pairs = len(self.inputs) * self.outputs.outcomes if self.kept is None else len(self.kept)
        return pairs + self.equalities, self.shape.dim

    @property
    def left(self) -> Complex[Array, "k i i"]:
        return self.shape.d_in * hermitian_part(self.inputs).conj()

    @property
    def right(self) -> Complex[Array, "j o o"]:
        return self.outputs.dense()

    def with_equalities(self, count: int) -> "Circuits":
        # The outputs are written out here, once, and not in each step of a solver.
        return replace(self, outputs=DenseOperators(self.right), equalities=count)

    def only(self, outcomes: Bool[np.ndarray, " m"]) -> "Circuits":
        return replace(self, kept=np.flatnonzero(outcomes).astype(float))

    def on_host(self) -> Complex[np.ndarray, "m d d"]:
        left, right = np.asarray(self.inputs).conj() * self.shape.d_in, self.outputs.on_host()
        pairs = np.arange(self.outcomes) if self.kept is None else np.asarray(self.kept, int)
        k, j = np.divmod(pairs, len(right))
        return np.einsum("mab,mcd->macbd", left[k], right[j]).reshape(-1, self.dim, self.dim)

    def span_dimension(self, used: Bool[np.ndarray, " m"], known: np.ndarray) -> int | None:
        return OperatorMap.span_dimension(self.only(used), used[used], known)

    def is_valid(self) -> Flag:
        positive = are_positive(self.inputs, jnp.float64(INPUT_ROUNDING))
        unit = jnp.all(jnp.abs(trace(self.inputs) - 1) < INPUT_ROUNDING)
        return positive & unit & self.outputs.is_valid()

    def harmless(self, valid: Flag) -> "Circuits":
        inputs = jnp.where(valid, self.inputs, np.eye(self.shape.d_in) / self.shape.d_in)
        return replace(self, inputs=inputs, outputs=self.outputs.harmless(valid))

    def forward(self, rho: Matrix) -> Outcomes:
        # In the product of the two sides' packed bases, every step is a real matrix product.
        parts = self.shape.split(rho)
        paired = (parts.imag + parts.real.swapaxes(1, 3)).swapaxes(1, 2)
        p = pack(self.left) @ paired.reshape(len(parts) ** 2, -1) @ pack(self.right).T
        p = self._pick(p.ravel())
        if not self.equalities:
            return p
        return jnp.append(p, inner(self.shape.directions(), self.shape.marginal(rho)))

    def adjoint(self, y: Outcomes) -> Matrix:
        left, right, (d_in, d_out, _) = pack(self.left), pack(self.right), self.shape
        grid, multipliers = jnp.split(y, [len(y) - self.equalities])
        if self.kept is not None:
            grid = jnp.zeros(len(left) * len(right)).at[self.kept.astype(jnp.int32)].set(grid)
        paired = left.T @ (grid.reshape(len(left), -1) @ right)
        parts = paired.reshape(d_in, d_in, d_out, d_out).swapaxes(1, 2)
        total = hermitian_part(lax.complex(parts.swapaxes(1, 3), parts).reshape(self.dim, -1))
        if not self.equalities:
            return total
        return total + self.shape.lifted(jnp.tensordot(multipliers, self.shape.directions(), 1))

    def traces(self) -> Outcomes:
        left, right = (jnp.trace(a.real, axis1=1, axis2=2) for a in (self.left, self.right))
        return jnp.pad(self._pick(jnp.outer(left, right).ravel()), (0, self.equalities))

    def generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        # pack(U†(A ⊗ B)U) = Re((1 − i) X†Y), with X = (A ⊗ 1)U and Y = (1 ⊗ B)U: a real product.
        columns = basis.reshape(*self.shape[:2], -1)

        def turned(first: Any) -> Float[Array, "k d 2*d"]:
            x = jnp.einsum("kij,jac->kcia", first, columns)
            x = (1 + 1j) * x.reshape(-1, self.dim, self.dim)
            return jnp.concatenate([x.real, x.imag], axis=2)

        x, y = turned(self.left), jnp.einsum("mab,ibc->miac", self.right, columns)
        y = jnp.concatenate([y.real, y.imag], axis=1).reshape(len(y), -1, self.dim)
        if self.kept is None:
            rows = jnp.einsum("kax,mxb->kmab", x, y)
        else:
            k, m = jnp.divmod(self.kept.astype(jnp.int32), len(y))
            rows = x[k] @ y[m]
        rows = rows.reshape(-1, self.dim**2)
        if not self.equalities:
            return rows
        more = turned(self.shape.directions()) @ jnp.vstack([basis.real, basis.imag])
        return jnp.vstack([rows, more.reshape(len(more), -1)])

    def _pick(self, grid: Float[Array, " k*j"]) -> Outcomes:
        return grid if self.kept is None else grid[self.kept.astype(jnp.int32)]


def loss_warning(model: Model, counts: Any) -> str | None:
    """A warning if the totals of a process's inputs look like loss, which its fit may hide."""
    if type(model.system) is not Channel or not isinstance(model.operators, Circuits):
        return None
    # With fewer groups than inputs, the totals are in the fit already.
    if model.grouping.count < len(model.operators.inputs) or batch_of(model.operators.inputs):
        return None
    inputs = np.asarray(model.operators.inputs)
    pooled = np.asarray(counts).reshape(-1, model.outcomes).sum(axis=0)
    totals = np.bincount(model.grouping.index, pooled)
    input_of = np.arange(len(totals)) * len(inputs) // len(totals)
    totals, rows = totals[totals > 0], (inputs.real + inputs.imag)[input_of[totals > 0]]
    rows, mean = rows.reshape(len(rows), -1), totals.mean()
    fitted = rows @ np.linalg.lstsq(rows, totals, rcond=1e-9)[0]
    spread, rest = np.sum((fitted - mean) ** 2) / mean, np.sum((totals - fitted) ** 2) / mean
    uneven = chdtrc(rows.shape[1] - 1, spread) < _CHANCE and fitted.std() > _LEAST_SPREAD * mean
    explained = rest < (1 - _EXPLAINED) * spread or chdtrc(len(totals), rest) > _CHANCE
    return _LOSS_WARNING.format(np.ptp(fitted) / fitted.max()) if uneven and explained else None


class Process(Measurement):
    """Each input passes an unknown channel, and `measurement` is made on what comes out.

    `inputs` are density matrices, kets, or labels such as "0+" and "HV". Counts run input after
    input, with zeros for a setting that was not run. The estimate `rho` is the Choi matrix over
    the input's dimension.

    If the outcomes are one group that does not sum to 1, all inputs are taken as equally bright.

    With `lossy=True` the gate may lose, or be post-selected, depending on its input. Every input
    must then be sent equally often, as their relative totals are data. See `Fit.success`.

    Examples:
        >>> m = jm.Process(["0", "1", "+", "+i"], jm.Pauli(["X", "Y", "Z"]))
        >>> print(m.dim, m.outcomes)
        4 24
    """

    inputs = HeldArray(3)
    measurement = HeldArray(0)  # it marks its own arrays

    def __init__(self, inputs: InputStates, measurement: Measurement, lossy: bool = False) -> None:
        require_single(measurement)
        after = measurement._model
        if type(after.noise) is not Multinomial or after.system.shape is not None:
            raise ValueError(
                f"{measurement} cannot follow a process. Pass a list of outcomes, such as jm.Pauli."
            )
        states = _as_inputs(inputs, after.dim)
        outcomes = len(states) * after.outcomes
        require_host_memory(64 * outcomes, f"Listing {outcomes} outcomes", "Use fewer inputs")
        shape = ChannelShape(states.shape[-1], after.dim, isinstance(self, Detector))
        system: System = ClassicalChannel(shape=shape) if shape.classical else Channel(shape=shape)
        firsts = after.grouping.count * np.arange(len(states))
        settings = np.add.outer(firsts, measurement.settings).ravel()
        if lossy:  # a setting's counts from all inputs are compared
            system, settings = LossyChannel(shape=shape), np.tile(measurement.settings, len(states))
        elif _needs_one_group(states, after):
            settings = None
        super().__init__(Grouping(settings, outcomes), system, inputs=copied(states, complex))
        self._arrays["measurement"] = measurement

    def _operators(self) -> OperatorMap:
        shape, outputs = self._system.shape, self._arrays["measurement"]._operators()
        assert shape is not None
        complete = (outputs.complete or shape.classical) and not self._system.lossy
        fast = shape.dim >= speed.FAST_CHANNEL_DIM
        return Circuits(self._marked["inputs"], outputs, shape, complete, fast)

    @property
    def _model(self) -> Model:
        after = self._arrays["measurement"]
        inherited = after._caveats
        if (background := inherited.background) is not None:
            tiled = array_module(background).tile(background, len(self._marked["inputs"]))
            inherited = replace(inherited, background=tiled)
        inherited |= Caveats(assumptions=after._system.assumptions(after.dim))
        validated = self._validated and after._validated
        caveats = (inherited | self._caveats).marked(after.dim)
        return replace(super()._model, validated=validated, caveats=caveats)

    def _at(self, batch: tuple[int, ...], index: tuple) -> Self:
        own = super()._at(batch, index)
        own._arrays["measurement"] = selected(self._arrays["measurement"], batch, index)
        return own


class Detector(Process):
    """Each input enters an unknown detector with this many outcomes. See `Fit.povm`.

    `inputs` are as for `Process`, and counts run input after input.

    Examples:
        >>> print(jm.Detector(["0", "1", "+", "+i"], 3).outcomes)
        12
    """

    def __init__(self, inputs: InputStates, outcomes: int) -> None:
        require_whole(outcomes, "outcomes", least=2)
        _require_size(2, outcomes)
        super().__init__(inputs, Projectors(np.eye(outcomes)))


def _require_size(d_in: int, d_out: int) -> None:
    if d_in * d_out > MAX_DIM:
        raise ValueError(
            f"Input dimension × output dimension is {d_in} × {d_out}, and the limit is {MAX_DIM}, "
            "as for a gate on four qubits. Analyse fewer qubits or outcomes at a time."
        )


def _as_inputs(inputs: Any, d_out: int) -> Any:
    if isinstance(inputs, str):
        raise ValueError(
            f'`inputs` is {inputs!r}, not a list. Pass labels as in ["0", "1", "+", "+i"].'
        )
    listed: Any = list(inputs) if holds_text(inputs) else inputs
    if isinstance(listed, list | tuple) and all(isinstance(a, str) for a in listed):
        labels = list(map(str, listed))
        if not labels or (inputs := named_inputs(labels)) is None:
            raise ValueError(
                f"The inputs {labels[:8]} are not all labels of one size. For each qubit write "
                "0, 1, +, -, +i or -i, or one of H, V, D, A, R and L."
            )
    given = as_numbers(inputs, "inputs")
    given = given[..., 0] if given.ndim == 3 and given.shape[2] == 1 else given
    square = given.ndim in (2, 3) and given.shape[1] == given.shape[-1] > 1
    if not square or not len(given):
        raise ValueError(
            f"`inputs` has shape {given.shape}. Pass states as (k, d, d), or kets as (k, d)."
        )
    _require_size(given.shape[1], d_out)
    given = given if is_traced(given) else np.asarray(given, complex)
    if given.ndim == 2:
        given = given[:, :, None] * given[:, None, :].conj()
        sizes = given.trace(axis1=1, axis2=2).real
        given = given / array_module(sizes).where(sizes == 0, 1, sizes)[:, None, None]
    if not is_traced(given):
        require_hermitian(given, "inputs", tolerance=INPUT_ROUNDING)
        values = np.linalg.eigvalsh(given)
        errors = np.maximum(-values[:, 0], abs(values.sum(1) - 1))
        for k in np.flatnonzero(errors > INPUT_ROUNDING):
            raise ValueError(
                f"`inputs[{k}]` is not a state: its trace is {values[k].sum():.6g} and its least "
                f"eigenvalue {values[k, 0]:.3g}. Pass positive matrices of trace 1, or kets."
            )
    return given


def _needs_one_group(states: Any, model: Model) -> bool:
    """Whether the outcomes do not sum to 1, so that an input's total depends on the channel."""
    if model.operators.complete or model.grouping.count > 1 or is_traced(model):
        return False
    with jax.ensure_compile_time_eval():
        seen = np.linalg.eigvalsh(model.operators.on_host().sum(axis=0))
    if seen[0] >= (1 - INPUT_ROUNDING) * seen[-1]:
        return False
    probed = np.ones(1) if is_traced(states) else np.linalg.eigvalsh(states.mean(0))
    if min(seen[0] / seen[-1], probed[0]) < INPUT_ROUNDING:
        raise ValueError(
            "The outcomes do not sum to 1, and some input or output state is never probed, so the "
            "brightness cannot be told from the channel. Add the missing outcomes or inputs."
        )
    return True
