"""The internal protocol of a method. The underscores keep its names out of the public interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import lax
from jaxtyping import ArrayLike, Bool

from ..base.checks import require_positive, require_whole
from ..base.status import GAP_TOLERANCE
from ..base.types import Factor, Flag, Integer, Key, Matrix, Outcomes, Scalar
from ..likelihood.certificates import Certificate
from ..likelihood.dual import PathPoint, Witness
from ..likelihood.problem import Problem
from ..measurements.cost import span_bytes
from ..measurements.model import Model
from ..measurements.operators import OperatorMap
from ..physics.thermal import Thermal
from .result import PaperDetails, SamplingDetails

RULES = ("path", "matrix-free", "without a matrix")


class Solution(NamedTuple):
    rho: Matrix | Any  # None if only the factor is kept
    status: Integer
    steps: Integer
    point: PathPoint | None = None  # saves the derivative rule from finding it
    witness: Witness | None = None  # saves the entropy's certificate from finding one
    details: PaperDetails | SamplingDetails | None = None
    certificate: Certificate | Any = None  # if the method has already had `rho` checked
    factor: Factor | Any = None
    # A state exp(H)/Z, with the means of the rows, and whether H has stayed finite.
    thermal: Thermal | None = None
    probabilities: Outcomes | Any = None
    full_rank: Flag | Any = None

    @property
    def gap(self) -> Scalar:
        return self.certificate.gap

    @property
    def entropy_gap(self) -> Scalar:
        return self.certificate.entropy_gap


class Start(NamedTuple):
    """What a method is given besides its problem."""

    skip: Bool[Any, ""]  # return at once, as the input is bad or an earlier attempt has answered
    key: Key
    factor: Factor | None = None  # of a nearby state
    option: Any = None  # from `Method._with_traced_option`
    last_round: Any = None  # of `Method._rounds`, if Python has run them already


class Rounds(NamedTuple):
    """A search whose state has the flag `done`, and a line of text from `progress()`."""

    first: Callable[[], Any]
    advance: Callable[[Any], Any]

    def last(self, start: Start) -> Any:
        if start.last_round is not None:
            return start.last_round
        return lax.while_loop(lambda state: ~state.done, self.advance, self.first())


class Method(ABC):
    """Methods are frozen dataclasses of their own options, and static under jit."""

    _name: ClassVar[str]  # as in `method=` and `fit.method`
    # The derivative's rule, one of RULES; or else the reason that there is none.
    _derivative: ClassVar[str] = "path"
    _smaller: ClassVar[str] = "Use method='auto' or fewer outcomes"  # if memory is short
    _keeps_factor: ClassVar[bool] = False  # whether its solution has a factor in place of ρ
    _gives_point: ClassVar[bool] = False  # whether it finds the Gibbs path's point by `on_path`
    _is_likeliest: ClassVar[bool] = True  # whether its state can be tested as an ML fit

    @abstractmethod
    def _solve(self, problem: Problem, start: Start) -> Solution:
        """Solve one problem."""

    def _has_long_rounds(self, operators: OperatorMap) -> bool:
        """Whether a call outside `jit` should run `_rounds` from Python, and report on each."""
        return False

    def _rounds(self, problem: Problem, start: Start) -> Rounds:
        """The search with which `_solve` begins."""
        raise NotImplementedError

    def _accepts(self, found: Certificate) -> Bool[ArrayLike, ""]:
        """Whether a solution with these certificates counts as converged."""
        return self._regularisation is not None or found.gap <= GAP_TOLERANCE

    def _require_supported(self, model: Model) -> None:
        model.require_counts(f"The method {self._name!r} fits counts only. Use 'auto' or 'gibbs'.")
        model.require_state(
            f"The method {self._name!r} fits states only. Use 'auto', 'gibbs' or 'factored'."
        )

    def _bare(self, model: Model) -> Model:
        """The model as this method's programs take it."""
        return model.bare()

    def _attempts(self, operators: OperatorMap) -> tuple["Method", ...]:
        """What is tried in turn, each after the one before has ended with reduced accuracy."""
        return (self,)

    def _with_traced_option(self) -> tuple["Method", Any]:
        """A method that more calls share, and the `Start.option` that makes it this one."""
        return self, None

    def _own_details(self, details: Any) -> Any:
        """The details of that shared method, cut to those of this one."""
        return details

    def _work_bytes(self, operators: OperatorMap) -> float:
        """The peak memory of one problem."""
        return span_bytes(operators)

    def _result_bytes(self, operators: OperatorMap) -> float:
        columns = self._start_width(operators) if self._keeps_factor else operators.dim
        return 16 * operators.dim * columns + 8 * operators.outcomes + 64

    def _start_width(self, operators: OperatorMap) -> int:
        """How many columns of a nearby state's factor it can use."""
        return 0

    def _shares_calls(self, operators: OperatorMap) -> bool:
        """Whether a CPU does better to step a batch's members together than one after another."""
        return False

    @property
    def _regularisation(self) -> float | None:
        """λ if the method maximises λS + log L/N, and None if it is exact."""
        return getattr(self, "regularisation", None)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("max_steps", "max_evaluations", "search_evaluations"):
                require_whole(value, name)
            elif name == "samples" and value is not None:
                require_whole(value, name, least=2)
            elif name in ("tolerance", "regularisation") and value is not None:
                require_positive(value, name)
