"""Each kernel against its twin, and against operators that are written out."""

import os
import subprocess
import sys
from functools import cache, partial, reduce
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

import jaxmlme as jm
from benchmarks.problems import born, ginibre, random_povm, random_unitary
from jaxmlme.linalg import from_parts, to_parts
from jaxmlme.native import descent, measuring, strings
from jaxmlme.native.call import Sites
from jaxmlme.native.library import WIDEST, library
from jaxmlme.physics.paulis import pauli_matrix
from jaxmlme.physics.strings import Strings

from .test_measurements import dense_pauli, products

seeds = st.integers(0, 10**6)
# Sites as (outcomes, dimension), settings and columns. The last is shared between threads.
QUBITS = {"one qubit": (1, 3, 1), "three qubits": (3, 6, 5), "seven qubits": (7, 12, 9)}
SHAPES = {name: ([(2, 2)] * n, settings, width) for name, (n, settings, width) in QUBITS.items()}
SHAPES["qutrit and qubits"] = ([(4, 2), (2, 3), (3, 2)], 5, 3)


@pytest.fixture(scope="module", autouse=True, params=[WIDEST, 256, 0])
def kernels(request):
    if (functions := library().functions) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(library()))
    functions.jaxmlme_choose(request.param)
    yield
    functions.jaxmlme_choose(WIDEST)


def close(found, expected, tolerance=1e-12):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    return all(np.allclose(a, b, rtol=tolerance, atol=tolerance) for a, b in pairs)


def qubit_povms(rng):
    """X, Y, Z and I, then a tilted basis; with a readout error half of the time."""
    tilted = [np.outer(ket, ket.conj()) for ket in random_unitary(rng, 2)]
    ideal = np.array([*dense_pauli("XYZI").reshape(4, 2, 2, 2), tilted])
    readout = np.eye(2) if rng.random() < 0.5 else rng.uniform(0, 1, (2, 2))
    return np.einsum("ij,cjab->ciab", readout, ideal)


def draw(name, seed):
    """Sites, a factor that may end in zero columns, frequencies and weights."""
    rng, (sizes, settings, width) = np.random.default_rng(seed), SHAPES[name]
    povms = [
        qubit_povms(rng) if (k, d) == (2, 2) else np.array([random_povm(rng, d, k)] * 5)
        for k, d in sizes
    ]
    choices = rng.integers(5, size=(settings, len(sizes)))
    choices[-1] = choices[0]
    order = np.lexsort(choices.T[::-1]) if seed % 2 else rng.permutation(settings)
    sites = Sites.of(povms, choices, order)
    columns = ginibre(rng, sites.dim, width) * (np.arange(width) < rng.integers(1, width + 1))
    traces = [[np.trace(p[c], 0, 1, 2).real for p, c in zip(povms, row)] for row in choices]
    possible = np.array([reduce(np.kron, own) for own in traces]) > 0
    shares = rng.random((settings, 1)) * (np.arange(settings) != 1)[:, None]  # one is empty
    f = shares * possible * rng.poisson(2, possible.shape) / possible.size
    w = np.broadcast_to(shares, f.shape) / settings
    chosen = [[p[c] for p, c in zip(povms, row)] for row in choices]
    return (sites, to_parts(columns / np.linalg.norm(columns)), f.ravel(), w.ravel()), chosen


def by_state(sites, *args):
    return measuring.through_state(sites, measuring.Contraction(sites), *args, True)


def by_rotations(sites, *args, coarse=False):
    return measuring.through_rotations(sites, *args, True, coarse)


PAIRS = {
    "state": (
        by_state,
        lambda sites, *args: measuring.state_twin(measuring.Contraction(sites), *args, True),
    ),
    "factor": (by_rotations, lambda *args: measuring.rotation_twin(*args, True)),
}
jit = cache(jax.jit)


@pytest.mark.parametrize(
    ("kind", "name"), [("state", name) for name in SHAPES] + [("factor", name) for name in QUBITS]
)
@given(seeds)
def test_a_kernel_agrees_with_its_twin(kind, name, seed):
    (kernel, twin), (args, _) = map(jit, PAIRS[kind]), draw(name, seed)
    assert close(kernel(*args), twin(*args))
    assert close(kernel(*args), kernel(*args), tolerance=0)


@jax.jit
def both_maps(sites, rho, y):
    maps = measuring.Contraction(sites)
    return measuring.measure_sites(sites, maps, rho), measuring.combine_sites(sites, maps, y)


@pytest.mark.parametrize("name", ["one qubit", "three qubits", "qutrit and qubits"])
@given(seeds)
def test_the_kernels_agree_with_written_out_operators(name, seed):
    (sites, parts, f, w), chosen = draw(name, seed)
    operators, columns = np.concatenate(list(map(products, chosen))), np.asarray(from_parts(parts))
    rho, seen = columns @ columns.conj().T, f > 0
    p = born(operators, rho)
    y = w - f / np.where(seen, p, 1)
    slope = np.tensordot(y, operators, 1)
    value = w @ p - f.sum() - f[seen] @ np.log((w * p)[seen] / f[seen])
    assert close(both_maps(sites, rho, y), (p, slope))
    assert close(jit(by_state)(sites, parts, f, w), (value, p, to_parts(slope @ columns)))


def test_float32_rotations_are_near_but_not_the_same():
    args, _ = draw("seven qubits", 0)
    rough, exact = by_rotations(*args, coarse=True), jit(by_rotations)(*args)
    assert close(rough, exact, 1e-5) and not close(rough, exact)


def test_an_observed_outcome_that_cannot_occur_has_an_infinite_misfit():
    sites = Sites.of([dense_pauli("Z")[None]], np.zeros((1, 1)), np.zeros(1))
    for kernel, _ in PAIRS.values():
        assert kernel(sites, np.eye(1, 4), np.full(2, 0.5), np.ones(2)).value == np.inf


@cache
def transformed(function):
    def batched(sites, parts, f, w):
        return jax.vmap(function, (None, 0, 0, None))(sites, parts, f, w)

    def slope(sites, parts, f, w):
        return jax.grad(lambda parts: function(sites, parts, f, w).value)(parts)

    return jax.jit(batched), jax.jit(slope)


@pytest.mark.parametrize("kind", PAIRS)
@given(seeds)
def test_under_vmap_and_derivatives(kind, seed):
    (kernel, twin), ((sites, parts, f, w), _) = PAIRS[kind], draw("three qubits", seed)
    (batched, slope), members = transformed(kernel), [(parts, f), (parts[::-1], f / 2)]
    expected = [jit(twin)(sites, *member, w) for member in members]
    found = batched(sites, *map(np.stack, zip(*members)), w)
    assert close(found, [np.stack(own) for own in zip(*expected)])
    assert close(slope(sites, parts, f, w), 2 * jit(kernel)(sites, parts, f, w).slope)


@given(seeds)
def test_lbfgs_updates_agree(seed):
    rng = np.random.default_rng(seed)
    metric, root = np.r_[rng.uniform(0.5, 2, 2), 0], rng.normal(size=(57, 57)) / 16
    hessian, used = root @ root.T + np.eye(57), metric[:, None] > 0
    second = descent.Descent.at(rng.normal(size=(3, 19)) * used, 4, 0.5)
    for step in (0.0, 1.0, -1.0, *rng.uniform(0.2, 1, 7)):
        gradient = (hessian @ (second.point + step * second.direction).ravel()).reshape(3, -1)
        first = jit(descent.descend)(second, metric, gradient * used, step)
        second = jit(descent.twin)(second, metric, gradient * used, step)
        size = np.abs(second.inverse).max(initial=1)  # it grows as the steps shrink
        assert close(*(own._replace(inverse=own.inverse / size) for own in (first, second)))


@pytest.mark.parametrize("readout", ["none", "each", "full"])
def test_pauli_settings_reach_the_kernels_as_they_are(readout):
    rng, labels = np.random.default_rng(0), ["XYI", "ZZX", "IYY", "XYI"]
    shape = {"none": (3, 2, 2), "each": (3, 2, 2), "full": (8, 8)}[readout]
    matrix = rng.dirichlet(np.ones(shape[-1]), shape[:-1]).swapaxes(-1, -2)
    m = jm.Pauli(labels, readout=None if readout == "none" else matrix)
    columns, y = ginibre(rng, 8, 3), rng.normal(size=32)

    @partial(jax.jit, static_argnums=0)
    def maps(quick):
        own = m._model.operators.with_kernels() if quick else m._model.operators
        found = own.forward(columns @ columns.conj().T), own.adjoint(y), own.traces()
        return *found, own.factor_probabilities(columns), own.apply(y, columns)

    assert close(maps(True), maps(False))


def test_only_a_product_of_commuting_outcomes_is_rotated():
    rng = np.random.default_rng(0)
    assert jm.Product([qubit_povms(rng), dense_pauli("X")])._model.operators.rotates
    assert not jm.Product([dense_pauli("XZ")[::2]])._model.operators.rotates
    # What was read off the values must not outlive them.
    m = jm.Product([dense_pauli("X")])
    assert (
        m._model.operators.complete and not jax.tree.map(lambda a: a, m)._model.operators.complete
    )


@cache
def string_maps(qubits):
    """Random strings, some of which flip the same qubits; and each kernel beside its twin."""
    rng = np.random.default_rng(qubits)
    labels = ["".join(rng.choice(list(letters), qubits)) for letters in ["IXYZ", "IZ", "XY"] * 5]
    terms = Strings.of(labels).terms

    def every(weights, coefficients, degree, columns):
        series = (terms, weights, coefficients, degree, columns)
        kernels = strings.sum_series(*series), strings.column_means(terms, columns)
        twins = strings.series_twin(*series), strings.means_twin(terms, columns)
        return strings.apply_sum(terms, weights, columns), kernels, twins

    return labels, jax.jit(every)


# The last two share blocks of columns between threads, and then the rows of one block.
@pytest.mark.parametrize(("qubits", "width"), [(1, 1), (3, 11), (8, 40), (13, 3)])
@hypothesis_settings(max_examples=6)
@given(seed=seeds, degree=st.integers(1, 5))
def test_sums_of_strings_agree_with_their_twins_and_matrices(qubits, width, seed, degree):
    rng, (labels, every) = np.random.default_rng(seed), string_maps(qubits)
    weights = rng.uniform(-1, 1, len(labels)) / len(labels)
    columns = ginibre(rng, 2**qubits, width) * (np.arange(width) < rng.integers(1, width + 1))
    columns /= np.linalg.norm(columns)
    image, kernels, twins = every(weights, rng.normal(size=6), degree, columns)
    assert close(kernels, twins)
    if qubits < 13:
        moved = np.array([pauli_matrix(label) @ columns for label in labels])
        assert close(image, np.tensordot(weights, moved, 1))
        assert close(kernels[1], np.sum(columns.conj() * moved, axis=1).real)


def test_the_widest_instructions_of_the_processor_are_chosen():
    if not (info := Path("/proc/cpuinfo")).exists():
        pytest.skip("the processor's flags are unknown")
    flags = set(info.read_text().split())
    wide, narrow = {"avx512f", "avx512dq", "avx512vl"} <= flags, {"avx2", "fma"} <= flags
    assert library().detail == ("AVX-512" if wide else "AVX2" if narrow else "portable")


def test_the_version_names_the_path_in_use():
    def version(**variables):
        words = [sys.executable, "-m", "jaxmlme", "--version"]
        return subprocess.run(words, env=os.environ | variables, capture_output=True, text=True)

    assert version().stdout.startswith(f"jaxmlme {jm.__version__} (native kernels, ")
    assert "(JAX path, since JAXMLME_NATIVE is 0)" in version(JAXMLME_NATIVE="0").stdout
