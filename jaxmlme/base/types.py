"""Names for the shapes of arrays that many modules use."""

from collections.abc import Sequence

from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Integer = Int[Array, ""]
Outcomes = Float[Array, " m"]  # one number for each outcome
Counts = Float[ArrayLike, "*batch m"]  # as a user passes them
Spectrum = Float[Array, " d"]
Matrix = Complex[Array, "d d"]
Matrices = Complex[Array, "*batch d d"]
Factor = Complex[Array, "d r"]  # T, with σ = TT†
Parts = Float[Array, "r 2*d"]  # a row for each column of T: its real part, then its imaginary part
Key = PRNGKeyArray | None
Shape = Sequence[int]
