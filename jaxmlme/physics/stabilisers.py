"""Which elements of a stabiliser group some settings measure, and sets of them that generate it.

An element is a product of generators, held as an integer with one bit for each.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Int

from .paulis import Generators

Span = dict[int, int]  # independent bit vectors, by their highest bit
Block = list[tuple[int, list[int]]]  # settings that each add the same, with their new elements


def _as_integers(rows: Bool[np.ndarray, "k n"]) -> list[int]:
    packed = np.packbits(rows, axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in packed]


def _reduced(vector: int, span: Span) -> int:
    while (top := vector.bit_length()) in span:
        vector ^= span[top]
    return vector


def _extended(span: Span, vectors: Iterable[int]) -> tuple[Span, list[int]]:
    """The span with these vectors, and those of them that were new to it."""
    span, new = dict(span), []
    for vector in vectors:
        if rest := _reduced(vector, span):
            span[rest.bit_length()] = rest
            new.append(vector)
    return span, new


def _null_products(rows: Bool[np.ndarray, "k n"]) -> list[int]:
    """A basis of the combinations of rows that add up to 0."""
    count = len(rows)
    tagged = (row << count | 1 << index for index, row in enumerate(_as_integers(rows)))
    return [vector for top, vector in _extended({}, tagged)[0].items() if top <= count]


def measured_by(generators: Generators, setting: Int[np.ndarray, " n"]) -> list[int]:
    """A basis of the elements that have, on each qubit, the setting's letter or I."""
    own = Generators(setting[None], np.zeros(1, bool)).binary[0]
    x, z = np.moveaxis(generators.binary, 2, 0)
    idle = ~own.any(axis=1)
    return _null_products(np.hstack([(x & own[:, 1]) ^ (z & own[:, 0]), x[:, idle], z[:, idle]]))


def element_of(generators: Generators, string: Int[np.ndarray, " n"]) -> list[int]:
    """The element that is this string, up to its sign; or none."""
    count = len(generators.letters)
    rows = Generators(np.vstack([generators.letters, string]), np.zeros(count + 1, bool)).binary
    found = _null_products(rows.reshape(count + 1, -1))
    return [vector ^ 1 << count for vector in found if vector != 1 << count]


def generating_blocks(bases: Sequence[list[int]], count: int) -> list[Block] | None:
    """Blocks such that any one setting of each generates the group. None if the settings cannot."""
    span: Span = {}
    blocks = []
    left = {setting: basis for setting, basis in enumerate(bases) if basis}
    while len(span) < count:
        left = {s: new for s, basis in left.items() if (new := _extended(span, basis)[1])}
        if not left:
            return None
        best = max(left.values(), key=len)
        span = _extended(span, best)[0]
        alike = (s for s, new in left.items() if len(new) == len(best))
        blocks.append([(s, left[s]) for s in alike if not _extended(span, left[s])[1]])
    return blocks


def products(generators: Generators, elements: list[int]) -> Generators:
    """The strings of these elements, with their signs."""
    count = len(generators.letters)
    chosen = np.array(
        [[element >> index & 1 for index in range(count)] for element in elements], float
    )
    x, z = np.moveaxis(generators.binary.astype(float), 2, 0)
    own_x, own_z = chosen @ x % 2, chosen @ z % 2
    # A string is ±i^(x·z) X^x Z^z, and moving a Z past a later X changes the sign.
    turns = chosen @ (2 * generators.negative + np.sum(x * z, axis=1)) - np.sum(
        own_x * own_z, axis=1
    )
    turns += 2 * np.sum(chosen @ np.triu(z @ x.T, 1) * chosen, axis=1)
    letters = np.array([[3, 2], [0, 1]])[own_x.astype(int), own_z.astype(int)]
    return Generators(letters, turns % 4 == 2)
