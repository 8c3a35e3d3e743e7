"""Maps that act site by site: tensor products, readout errors, and their form for the kernels.

The kernels cannot be transposed, so derivative rules use the measurement's own map.
"""

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..base import speed
from ..base.checks import (
    as_numbers,
    is_traced,
    memory_limit,
    require_hermitian,
    require_host_memory,
    tolerance_for,
)
from ..base.status import Caution
from ..base.types import Factor, Flag, Matrix, Outcomes, Parts
from ..matrices import dagger, from_parts, hermitian_part, on_middle_axis, pack, to_parts, trace
from ..native import measuring, rotations
from ..native.call import MOST_SITES, Divergence, Sites, poisson_divergence, uses_kernels
from ..physics.systems import System
from ..runtime.devices import device_plan
from ..runtime.members import joint_batch
from ..runtime.transforms import pytree, static
from .base import HeldArray, Measurement, annotated, copied
from .model import Caveats, Grouping, readout_ndim
from .operators import OperatorMap, are_positive
from .povm import POVM, require_positive_operators

_COLUMN_SUM_TOLERANCE = 1e-6
_FEWEST_SHOTS = 2  # in a column; whole numbers with a smaller sum are likelier a mistaken matrix
_MORE_EVEN = 10  # times, beyond which the evener sums of a calibration are those of its runs
_ROUNDING = 1e-15  # of operators that commute, or that sum to 1, relative to their size
_Site = Complex[ArrayLike, "*povms k d d"]


def as_readout(readout: Any, qubits: int) -> tuple[Float[Any, "..."] | None, np.ndarray | None]:
    """The confusion matrices, and each column's shots if they come from a calibration's counts."""
    if readout is None:
        return None, None
    given = as_numbers(readout, "readout")
    shaped = given.shape[-3:] == (qubits, 2, 2) or given.shape[-2:] == (2**qubits, 2**qubits)
    if not shaped or not given.size or jnp.iscomplexobj(given):
        raise ValueError(
            f"`readout` has shape {given.shape} and type {given.dtype}. For {qubits} qubits pass "
            f"a real array, ({qubits}, 2, 2) per qubit or (2^{qubits}, 2^{qubits}) in full."
        )
    if not is_traced(given) and not _is_stochastic(counts := np.asarray(given)):
        shots = counts.sum(axis=-2)
        if np.all((counts >= 0) & (counts % 1 == 0)) and shots.min() > _FEWEST_SHOTS:
            if doubt := orientation_doubt(counts):
                warnings.warn(doubt, Caution, stacklevel=4)
            return counts / shots[..., None, :], shots.astype(float)
        raise ValueError(
            "`readout` is not a confusion matrix. Its entries are P(read row | true column), so "
            "they are non-negative and each column sums to 1. Transpose it if the rows do. "
            "The whole counts of a calibration will do too."
        )
    return copied(given, float), None


def orientation_doubt(counts: Float[np.ndarray, "*n k k"]) -> str | None:
    """A warning if a calibration seems transposed: each prepared state is run equally often."""
    rows, columns = (np.ptp(counts.sum(axis=axis), axis=-1).sum() for axis in (-1, -2))
    if _MORE_EVEN * rows >= columns:
        return None
    return (
        "The rows of `readout` have equal numbers of shots and its columns do not, so it seems "
        "transposed. Each column must be one prepared state, and each row one reading. If the "
        "rows are the prepared states, the result is wrong: pass the transpose."
    )


def _is_stochastic(matrix: Any) -> Any:
    return (matrix >= 0).all() & (abs(matrix.sum(axis=-2) - 1) <= _COLUMN_SUM_TOLERANCE).all()


@pytree
class Readout:
    """Confusion matrices for each qubit or for all, after which an idle qubit's bit is set to 0."""

    matrices: Float[Any, "*n k k"]
    idle: Float[Any, "s n"] | None  # 1 where a setting does not measure a qubit; None if all do

    @property
    def normalised(self) -> Float[Any, "*n k k"]:
        """Exact column sums keep every setting complete, in the derivative too."""
        return self.matrices / self.matrices.sum(axis=-2, keepdims=True)

    def is_valid(self) -> Flag:
        return _is_stochastic(self.matrices)

    def applied(self, ideal: Float[Any, "s d k"], xp: Any = jnp) -> Float[Any, "s d k"]:
        mixed, rows = ideal, len(ideal)
        multiply: Any = np.matmul if xp is np else on_middle_axis
        for matrix in self.normalised.reshape(-1, *self.matrices.shape[-2:]):
            mixed = multiply(matrix, mixed.reshape(rows, len(matrix), -1))
            rows *= len(matrix)
        for qubit, idle in enumerate(() if self.idle is None else self.idle.T):
            mixed = mixed.reshape(len(ideal), 2**qubit, 2, -1)
            moved = idle[:, None, None] * mixed[:, :, 1]
            mixed = xp.stack([mixed[:, :, 0] + moved, mixed[:, :, 1] - moved], axis=2)
        return mixed.reshape(ideal.shape)


def rotation_wins(operators: OperatorMap, width: int) -> bool:
    """Whether rotating a factor of this width into each basis beats forming TT†."""
    least, multiple = speed.KERNEL_ROTATES if uses_kernels() else device_plan().twin_rotates
    settings = operators.outcomes // operators.dim
    few = settings * width < multiple * operators.dim
    return operators.rotates and operators.dim >= least and few


def corrections_win(operators: OperatorMap, width: int) -> bool:
    """Whether to rotate in float32 around a point, which holds a copy of T for each setting."""
    has_room = 8 * width * operators.outcomes <= memory_limit() / 8
    return rotation_wins(operators, width) and has_room


def copies_bytes(operators: OperatorMap, width: int) -> float:
    """The copies of a factor, or of the state, that are held for many settings at once."""
    if rotation_wins(operators, width):
        settings, each = operators.outcomes // operators.dim, 16.0 * width * operators.dim
    elif isinstance(operators, ProductMap):
        shapes = tuple(site.shape[:3] for site in operators.sites)
        settings, each = len(operators.choices), measuring.contraction_bytes(shapes)
    else:
        return 0.0
    held = settings * each / 2 if corrections_win(operators, width) else 0.0
    return held if uses_kernels() else held + 2 * each * device_plan().rows_at_once(settings, each)


@pytree
class Sitewise(OperatorMap):
    """`ideal`, as `sites` describes it, followed by a readout error over all sites, if any."""

    ideal: OperatorMap
    sites: Sites
    readout: Readout | None
    complete: bool = static()
    rotates: bool = static()

    sitewise = True

    @property
    def sizes(self) -> tuple[int, int]:
        return self.ideal.sizes

    def forward(self, rho: Matrix) -> Outcomes:
        return self._read(measuring.measure_sites(self.sites, self.ideal, rho))

    def adjoint(self, y: Outcomes) -> Matrix:
        return measuring.combine_sites(self.sites, self.ideal, self._read_transposed(y))

    def generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        return self._read(self.ideal.rows(basis))

    def traces(self) -> Outcomes:
        return self._read(self.ideal.traces())

    def determines(self, observed: Bool[Array, " m"]) -> Bool[ArrayLike, ""]:
        return self.readout is None and self.ideal.determines(observed)

    def prefers_factor(self, width: int) -> bool:
        return rotation_wins(self, width)

    def factor_probabilities(self, factor: Factor) -> Outcomes:
        if self.prefers_factor(factor.shape[1]):
            return self._read(rotations.rotated_probabilities(self.sites, to_parts(factor)))
        found = self._through(to_parts(factor), None, jnp.zeros(self.outcomes), listed=True)
        return self._read(found.probabilities)

    def apply(self, y: Outcomes, columns: Factor, float32: Bool[ArrayLike, ""] = False) -> Factor:
        found = self._through(to_parts(columns), None, self._read_transposed(y), float32)
        return from_parts(found.slope)

    def factor_divergence(self, parts: Parts, f: Outcomes, w: Outcomes) -> Divergence:
        if self.readout is None:
            return self._through(parts, f, w)
        p = self._read(self._through(parts, None, 0 * w, listed=True).probabilities)
        value, y = poisson_divergence(p, f, w)
        slope = self._through(parts, None, self._read_transposed(y)).slope
        return Divergence(value, p, slope)

    def corrects_in_float32(self, width: int) -> bool:
        return self.readout is None and corrections_win(self, width)

    def corrections_around(self, origin: Parts, f: Outcomes, w: Outcomes) -> rotations.Corrections:
        return rotations.corrections_around(self.sites, origin, f, w)

    def _through(
        self, parts: Parts, f: Any, w: Outcomes, float32: Any = False, listed: bool = False
    ) -> Divergence:
        if self.prefers_factor(len(parts)):
            return rotations.through_rotations(self.sites, parts, f, w, listed, float32)
        return measuring.through_state(self.sites, self.ideal, parts, f, w, listed)

    def _read(self, rows: Float[Array, "m *k"]) -> Float[Array, "m *k"]:
        if self.readout is None:
            return rows
        by_setting = rows.reshape(self.outcomes // self.dim, self.dim, -1)
        return self.readout.applied(by_setting).reshape(rows.shape)

    def _read_transposed(self, y: Outcomes) -> Outcomes:
        return y if self.readout is None else jax.linear_transpose(self._read, y)(y)[0]


@pytree
class ProductMap(OperatorMap):
    sites: tuple[Complex[Array, "povms k d d"], ...]
    choices: tuple[tuple[int, ...], ...] = static()
    positive_within: float = static()
    complete: bool = static(False)
    rotates: bool = static(False)

    fast = sitewise = True

    @property
    def sizes(self) -> tuple[int, int]:
        each, dim = (math.prod(site.shape[axis] for site in self.sites) for axis in (1, 2))
        return len(self.choices) * each, dim

    def on_host(self) -> Complex[np.ndarray, "m d d"]:
        sites = [np.asarray(site) for site in self.sites]
        return dense_products([site[c] for site, c in zip(sites, row)] for row in self.choices)

    def forward(self, rho: Matrix) -> Outcomes:
        return measuring.Contraction(self._sites()).forward(rho)

    def adjoint(self, y: Outcomes) -> Matrix:
        return measuring.Contraction(self._sites()).adjoint(y)

    def _sites(self) -> Sites:
        choices = np.array(self.choices)
        return Sites.of(list(map(hermitian_part, self.sites)), choices, np.lexsort(choices.T[::-1]))

    def with_kernels(self) -> Sitewise:
        return Sitewise(self, self._sites(), None, self.complete, self.rotates)

    def traces(self) -> Outcomes:
        traces = jnp.ones((len(self.choices), 1))
        for site, column in zip(self.sites, np.array(self.choices).T):
            traces = (traces[:, :, None] * trace(site)[column][:, None]).reshape(len(traces), -1)
        return traces.ravel()

    def generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        operators = jnp.ones((len(self.choices), 1, 1, 1), complex)
        for site, column in zip(self.sites, zip(*self.choices)):
            local, (settings, k, d, _) = hermitian_part(site)[np.array(column)], operators.shape
            operators = jnp.einsum("siab,sjcd->sijacbd", operators, local)
            operators = operators.reshape(settings, k * site.shape[1], d * site.shape[2], -1)
        return pack(dagger(basis) @ operators.reshape(-1, self.dim, self.dim) @ basis)

    def is_valid(self) -> Flag:
        stacks = (site.reshape(-1, *site.shape[2:]) for site in self.sites)
        return jnp.stack([are_positive(a, jnp.float64(self.positive_within)) for a in stacks]).all()


class Product(Measurement):
    """Each site is measured by one of its own POVMs.

    `sites[i]` has shape (POVMs, outcomes, d, d), or (outcomes, d, d) for a single POVM. Each row
    of `choices`, (settings, sites), picks one POVM per site; the default is the first of each.
    Within a setting, the first site's outcome is the most significant digit. Axes before a site's
    POVMs are a batch of measurements.

    Examples:
        >>> qutrit = [np.diag(level) for level in np.eye(3)]
        >>> print(jm.Product([qutrit, qutrit]).dim)
        9
    """

    sites = HeldArray(4)
    _static = ("choices", "_tolerance")

    def __init__(
        self, sites: Sequence[_Site], choices: Int[ArrayLike, "s n"] | None = None
    ) -> None:
        given = [as_numbers(site, f"sites[{i}]") for i, site in enumerate(sites)]
        given = [site[None] if site.ndim == 3 else site for site in given]
        if not given or any(a.ndim < 4 or a.shape[-2] != a.shape[-1] or not a.size for a in given):
            raise ValueError(
                f"`sites` has the shapes {[site.shape for site in given]}. Pass a list with one "
                "array per site, (POVMs, outcomes, d, d) or (outcomes, d, d)."
            )
        if len(given) > MOST_SITES:
            raise ValueError(f"There are {len(given)} sites. Analyse at most {MOST_SITES}.")
        joint_batch({f"`sites[{i}]`": site.shape[:-4] for i, site in enumerate(given)})
        self.choices = _as_choices(choices, [site.shape[-4] for site in given])
        each, dim = (math.prod(site.shape[axis] for site in given) for axis in (-3, -2))
        outcomes = each * len(self.choices)
        task = f"Listing {outcomes} outcomes in dimension {dim}"
        require_host_memory(64 * (outcomes + dim**2), task, "Use fewer sites")
        self._tolerance = max(map(tolerance_for, given))
        for i, site in enumerate(() if is_traced(given) else given):
            operators = np.asarray(site).reshape(-1, *site.shape[-2:])
            require_hermitian(operators, f"sites[{i}]")
            require_positive_operators(operators, f"sites[{i}]", self._tolerance)
        held = tuple(copied(site, complex) for site in given)
        system = System(tuple(site.shape[-1] for site in held if site.shape[-1] > 1))
        super().__init__(Grouping(np.arange(outcomes) // each, outcomes), system, sites=held)
        if self._validated:
            povms = [site.reshape(-1, *site.shape[-3:]) for site in held]
            self._form = all(map(_is_complete, povms)), all(map(_commutes, povms))

    def _operators(self) -> OperatorMap:
        # What was read off the values holds only until they are replaced.
        complete, rotates = self._form if self._validated else (False, False)
        return ProductMap(self._marked["sites"], self.choices, self._tolerance, complete, rotates)


def in_bases(
    bases: Sequence[Complex[np.ndarray, "d d"]], choices: Int[np.ndarray, "s n"], readout: Any
) -> Measurement:
    """Each site is measured in one of the bases, whose rows are kets, and then read with errors."""
    used = [list(dict.fromkeys(column)) for column in choices.T.tolist()]
    places = np.array([list(map(own.index, column)) for own, column in zip(used, choices.T)]).T
    kets = [np.array([bases[choice] for choice in own]) for own in used]
    sites = [own[..., :, None] * own[..., None, :].conj() for own in kets]
    ideal = Product(sites, places)
    if readout is None:
        return ideal
    if ideal.dim != 2 ** len(sites):
        raise ValueError("`readout` is for qubits. Leave it out, or build a jm.Product.")
    matrices, shots = as_readout(readout, len(sites))
    caveats = Caveats(calibration=None if shots is None else (np.asarray(matrices), shots))
    if readout_ndim(matrices, ideal.dim) == 3:
        read = [np.einsum("ij,cjab->ciab", *pair) for pair in zip(np.asarray(matrices), sites)]
        return annotated(Product(read, places), caveats)
    require_host_memory(
        64 * ideal.outcomes * ideal.dim**2, "These operators", "Calibrate each qubit"
    )
    operators = ideal._operators().on_host().reshape(len(places), ideal.dim, -1)
    mixed = (np.asarray(matrices) @ operators).reshape(-1, ideal.dim, ideal.dim)
    return annotated(POVM(mixed, ideal.settings), caveats)


def _is_complete(site: Complex[np.ndarray, "povms k d d"]) -> bool:
    totals = site.sum(axis=1)
    excess = totals - totals[:, :1, :1] * np.eye(site.shape[-1])
    return bool(np.all(abs(excess) <= _ROUNDING * abs(totals[:, :1, :1])))


def _commutes(site: Complex[np.ndarray, "povms k d d"]) -> bool:
    if site.shape[1:3] != (2, 2):
        return False
    # A small traceless part is no excuse: it still decides the basis.
    traceless = site - np.trace(site, 0, 2, 3)[..., None, None] * np.eye(2) / 2
    first, second = traceless.swapaxes(0, 1)
    size = np.maximum(abs(first), abs(second)).max(axis=(1, 2)) * abs(site).max(axis=(1, 2, 3))
    return bool(np.all(abs(first @ second - second @ first).max(axis=(1, 2)) <= _ROUNDING * size))


def _as_choices(choices: Any, available: list[int]) -> tuple[tuple[int, ...], ...]:
    if choices is None:
        return ((0,) * len(available),)
    if not is_traced(choices):
        table = np.asarray(as_numbers(choices, "choices"))
        shaped = table.shape[1:] == (len(available),) and table.size and table.dtype.kind in "iu"
        if shaped and ((table >= 0) & (table < available)).all():
            return tuple(map(tuple, table.tolist()))
    raise ValueError(
        f"`choices` must be concrete integers of shape (settings, {len(available)}), below the "
        f"sites' numbers of POVMs, {available}."
    )


def dense_products(settings: Iterable[Any]) -> Complex[np.ndarray, "m d d"]:
    """The operators of settings that each list, for every site, the operators of its outcomes."""
    return np.array(
        [reduce(np.kron, own) for sites in settings for own in itertools.product(*sites)]
    )
