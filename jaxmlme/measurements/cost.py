"""What a map's linear systems cost, and changes of a model's size that make it cheaper."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import policy, speed
from ..base.checks import array_module, is_traced, memory_limit, require_memory
from ..physics.states import THERMAL_FORMED
from ..runtime.members import batch_of
from .model import Grouping, Model
from .operators import Kets, OperatorMap
from .pauli import PauliMap
from .process import Circuits
from .product import copies_bytes, rotation_wins


def is_tall(operators: OperatorMap) -> bool:
    """Whether linear systems are cheaper in the D² operator directions than in the outcomes."""
    return operators.outcomes > max(2 * operators.dim**2, speed.TALL_OUTCOMES)


def is_tiny(operators: OperatorMap) -> bool:
    """Whether a step's arithmetic costs less than its calls, so members should share calls."""
    return operators.dim <= speed.TINY_DIM and operators.outcomes <= speed.TINY_OUTCOMES


def fits_lanes(operators: OperatorMap) -> bool:
    """Whether the kernels can hold one such problem in each lane of a vector."""
    return 2 <= operators.dim <= speed.LANES_DIM and operators.outcomes <= speed.LANES_OUTCOMES


def suits_lanes(model: Model) -> bool:
    """Whether these are the outcomes of a small state that nothing else constrains."""
    return fits_lanes(model.operators) and model.noise.has_cells and not model.system.equalities


def quickest(model: Model) -> Model:
    """The model with its kernels, unless it is so small that a batch does better without them."""
    return model if fits_lanes(model.operators) else model.with_kernels()


def is_quick(operators: OperatorMap) -> bool:
    """Whether a linear system over the span takes less than about a tenth of a second."""
    return span_flops(operators) <= speed.QUICK_FLOPS and is_affordable(operators)


def has_weak_test(operators: OperatorMap) -> bool:
    """Whether the test of fit passes nearly anything: it deducts no parameter, or few are left."""
    return operators.dim >= policy.WEAK_TEST_DIM or not is_quick(operators)


def is_affordable(operators: OperatorMap) -> bool:
    """Whether to form linear systems over the span at all."""
    fits = span_bytes(operators) <= min(speed.AFFORDABLE_BYTES, memory_limit())
    return fits and span_flops(operators) <= speed.AFFORDABLE_FLOPS


def span_bytes(operators: OperatorMap) -> float:
    """The peak memory of one linear system over the measured span, such as a Newton step."""
    outcomes, directions = operators.outcomes, operators.dim**2
    if is_tall(operators):
        return 8.0 * directions * (6 * outcomes + 4 * directions)
    rows = max(7 * operators.generator_count, 3 * outcomes)
    return 8.0 * ((rows + 40) * directions + 5 * outcomes**2)


def span_flops(operators: OperatorMap) -> float:
    """The arithmetic of one linear system over the measured span."""
    outcomes, directions = operators.outcomes, operators.dim**2
    if is_tall(operators):
        return 2.0 * outcomes * directions**2
    return 2.0 * operators.generator_count**2 * directions + outcomes**3 / 3


def matrix_free_bytes(operators: OperatorMap) -> float:
    """The peak memory of a solver that holds D × D matrices, but no linear system."""
    matrices = 80 if operators.dim <= speed.LONG_MEMORY_DIM else 34
    copies = max(copies_bytes(operators, width) for width in (*speed.STATIC_RANKS, operators.dim))
    return 16.0 * matrices * operators.dim**2 + 8.0 * 200 * operators.outcomes + copies


def narrow_bytes(operators: OperatorMap, width: int) -> float:
    """The peak memory of a solver that holds a factor of this width."""
    factors = 16.0 * operators.dim * (32 * width + 1024)
    on_factor = operators.strings or rotation_wins(operators, width)
    matrices = 0.0 if on_factor else 64.0 * operators.dim**2
    return factors + matrices + 8.0 * 40 * operators.outcomes


def without_empty_settings(model: Model, counts: Any) -> tuple[Model, Any]:
    """The model and counts without the circuits of a large gate that were not run."""
    operators, settings = model.operators, model.grouping.index
    if not isinstance(operators, Circuits) or is_quick(operators) or is_traced(model, counts):
        return model, counts
    if model.caveats.background is not None or model.system.lossy:
        return model, counts
    shots = np.bincount(settings, np.asarray(counts).reshape(-1, model.outcomes).sum(0))
    kept = shots[settings] > 0
    if kept.all() or not kept.any():
        return model, counts
    grouping = Grouping(settings[kept], int(kept.sum()))
    fewer = replace(model, operators=operators.only(kept), grouping=grouping)
    return fewer, np.asarray(counts)[..., kept]


def with_usual_size(model: Model, counts: Any) -> tuple[Model, Any]:
    """The model and counts with outcomes added that never occur, so that files share programs."""
    operators = model.operators
    least, usual = speed.USUAL_PROJECTORS.get(model.dim, (0, 0))
    if type(operators) is not Kets or model.grouping.count > 1 or batch_of(model):
        return model, counts
    if not least <= model.outcomes < usual:
        return model, counts
    added = (0, usual - model.outcomes)
    kets = array_module(operators).pad(operators.kets, [added, (0, 0)])
    xp: Any = np if isinstance(counts, np.ndarray) else jnp
    padded = xp.pad(counts, [*((0, 0) for _ in counts.shape[:-1]), added])
    return replace(model, operators=Kets(kets), grouping=Grouping(None, usual)), padded


def favours_factor(model: Model) -> bool:
    """Whether the factored method is so much quicker than the Gibbs path that it goes first."""
    operators = model.operators
    # Samples in the tails of a continuum hold the Gibbs path to a hundred steps or more.
    slow_newton = span_flops(operators) > speed.QUICK_FLOPS or not model.noise.has_cells
    return slow_newton or (operators.fast and operators.dim >= speed.FACTORED_WINS_DIM)


def can_stay_factored(operators: OperatorMap) -> bool:
    """Whether a state is large enough to be kept as its factor, and the map can work on that."""
    return operators.dim >= speed.FACTOR_ONLY_DIM and operators.sitewise and operators.complete


def needs_kernels(operators: OperatorMap) -> bool:
    """Whether a user would notice that the native kernels are missing."""
    return operators.sitewise and operators.dim >= speed.WORTH_KERNELS_DIM


def passes_fits(operators: OperatorMap) -> bool:
    """Whether the fitted states are too large to be passed on as matrices."""
    return bool(operators.strings) and operators.dim > THERMAL_FORMED


def require_matrices(operators: OperatorMap) -> None:
    """Refuse a claim that would have to write out more Pauli strings than the memory holds."""
    if operators.strings:
        needed = 64.0 * operators.outcomes * operators.dim**2
        remedy = "Bound a measured string or a stabiliser state, or take a jm.marginal (--qubits)"
        require_memory(needed, "A claim about the whole state", remedy)


def usual_resamples(model: Model) -> int:
    """How many resamples the command draws, which is few if each refit is slow."""
    many_values = model.noise.unit == "values" and model.outcomes >= policy.MANY_VALUES
    quick = is_quick(model.operators) and not many_values
    return policy.RESAMPLES if quick else policy.FEW_RESAMPLES


def repays_damping(operators: OperatorMap) -> bool:
    """Whether these are large, sharp Pauli settings. Damping would also blur unsharp outcomes."""
    return isinstance(operators, PauliMap) and operators.readout is None and not is_quick(operators)


def overlap_flops(operators: OperatorMap) -> float:
    """The arithmetic of writing an observable as a combination of the operators."""
    outcomes, dim = operators.sizes
    if is_tall(operators):
        return outcomes * dim**4
    return outcomes**2 * (outcomes if operators.rotates else dim**2)
