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
from benchmarks.problems import born, ginibre, random_povm, random_state, random_unitary
from jaxmlme.matrices import from_parts, pack, to_parts
from jaxmlme.native import descent, factorisations, lanes, measuring, rotations, strings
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
    return rotations.through_rotations(sites, *args, True, coarse)


PAIRS = {
    "state": (
        by_state,
        lambda sites, *args: measuring.state_twin(measuring.Contraction(sites), *args, True),
    ),
    "factor": (by_rotations, lambda *args: rotations.rotation_twin(*args, True)),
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


@partial(jax.jit, static_argnums=0)
def corrected(around, sites, origin, f, w, parts):
    return around(sites, origin, f, w).evaluate(parts)


@pytest.mark.parametrize("around", [rotations.corrections_around, rotations.corrections_twin])
@given(seeds, st.sampled_from([1e-2, 1e-6]))
def test_the_error_of_a_float32_correction_shrinks_with_its_size(around, seed, distance):
    (sites, origin, f, w), _ = draw("seven qubits", seed)
    parts = origin * (1 + distance * np.cos(np.arange(origin.size)).reshape(origin.shape))
    exact = jit(by_rotations)(sites, parts, f, w)
    value, slope = corrected(around, sites, origin, f, w, parts)
    moved = np.linalg.norm(exact.slope - jit(by_rotations)(sites, origin, f, w).slope)
    assert np.linalg.norm(slope - exact.slope) < 1e-5 * moved
    assert abs(value - exact.value) < 1e-5 * distance


def test_rotations_have_a_derivative_in_every_direction_from_the_z_basis():
    rng, choices = np.random.default_rng(0), np.array([[0, 1], [1, 0], [0, 0]])
    columns, ideal = ginibre(rng, 4, 2), dense_pauli("ZX").reshape(2, 2, 2, 2)

    def probabilities(angles, rotate):
        turn = jax.scipy.linalg.expm(1j * sum(a * pauli_matrix(c) for a, c in zip(angles, "XYZ")))
        sites = Sites.of([turn @ ideal @ turn.conj().T] * 2, choices, np.arange(3))
        if rotate:
            return rotations.rotated_probabilities(sites, to_parts(columns))
        return measuring.Contraction(sites).forward(columns @ columns.conj().T)

    slopes = jax.jit(jax.jacrev(probabilities), static_argnums=1)
    assert close(slopes(np.zeros(3), True), slopes(np.zeros(3), False))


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


@pytest.mark.parametrize("dim", range(2, 9))
def test_eigenpairs_across_lanes_agree_with_lapack(dim):
    rng = np.random.default_rng(dim)
    a, turn = ginibre(rng, 19, dim, dim), random_unitary(rng, dim)
    a += a.conj().swapaxes(1, 2)
    a[:4] = [
        0 * turn,
        np.eye(dim),
        np.diag(rng.normal(size=dim)),
        turn[:, :1] @ turn[:, :1].conj().T,
    ]
    a[4:6] *= np.array([1e-200, 1e200])[:, None, None]
    a[-1, 1, 0] = np.nan
    values, vectors = map(np.asarray, jit(jax.vmap(factorisations.eigh))(np.tril(a)))
    assert np.isnan(values[-1]).all() and np.isnan(vectors[-1]).all()
    sizes = np.abs(a[:-1]).max(axis=(1, 2), initial=1e-300)[:, None]
    a, values, vectors = a[:-1] / sizes[..., None], values[:-1] / sizes, vectors[:-1]
    assert close(values, np.linalg.eigvalsh(a), 1e-14)
    assert close(a @ vectors, vectors * values[:, None], 1e-14)
    assert close(vectors.conj().swapaxes(1, 2) @ vectors, np.tile(np.eye(dim), (18, 1, 1)), 1e-14)


def lane_problems(seed, dim, outcomes, shared):
    """Eleven members, of which some are not needed: their rows, and counts of mixed states."""
    rng = np.random.default_rng(seed)
    operators = np.array([random_povm(rng, dim, outcomes, 1) for _ in range(1 if shared else 11)])
    states = np.array([random_state(rng, dim) + np.eye(dim) / dim for _ in range(11)]) / 2
    p = np.einsum("...jab,...ba->...j", operators, states).real
    return rng.random(11) < 0.8, np.asarray(pack(operators[0] if shared else operators)), p, rng


@cache
def over_lanes(function, shared):
    axes = (0, None if shared else 0, 0) + (None,) * (function in (lanes.ascend, lanes.ascent_twin))
    return jax.jit(jax.vmap(function, axes))


@pytest.mark.parametrize(("dim", "shared"), [(3, False), (4, True)])
@hypothesis_settings(max_examples=5)
@given(seeds)
def test_projected_gradient_agrees_with_its_twin(dim, shared, seed):
    needed, rows, p, rng = lane_problems(seed, dim, 3 * dim**2, shared)
    f, mixed = rng.multinomial(300, p) / 300, np.broadcast_to(rows @ np.eye(dim).ravel(), p.shape)
    likelihood = lanes.Likelihood(
        rng.random(11) < 0.5, f, np.ones_like(f), mixed / dim, np.full(11, 1e-12)
    )
    turn = np.linalg.qr(rng.normal(size=(dim**2, dim**2)))[0]
    kernel, twin = (
        over_lanes(own, shared)(needed, rows @ turn.T, likelihood, turn)
        for own in (lanes.ascend, lanes.ascent_twin)
    )
    assert close(kernel.state, twin.state, 1e-9) and max(kernel.residual) < 1e-11
    assert np.array_equal(kernel.steps > 0, needed)


@pytest.mark.parametrize(("dim", "shared"), [(3, True), (4, False)])
@hypothesis_settings(max_examples=5)
@given(seeds)
def test_matching_agrees_with_its_twin(dim, shared, seed):
    needed, rows, p, rng = lane_problems(seed, dim, dim + 2, shared)
    columns = np.array([random_unitary(rng, dim) for _ in range(11)])
    columns[0, :, 0] = 0  # the first member is on a face, and has the shares of a state there
    p[0] = (rows if shared else rows[0]) @ pack(columns[0] @ columns[0].conj().T) / (dim - 1)
    p[1] = np.eye(dim + 2)[0]  # no state has these
    constraints = lanes.Constraints(
        columns, np.ones_like(p), p, np.tile(np.eye(dim).ravel(), (11, 1))
    )
    kernel, twin = (
        over_lanes(own, shared)(needed, rows, constraints)
        for own in (lanes.match, lanes.matching_twin)
    )
    expected = needed & (np.arange(11) != 1)
    assert np.array_equal(kernel.arrived, expected) and np.array_equal(twin.arrived, expected)
    assert close(kernel.state[expected], twin.state[expected])
    assert close((rows @ kernel.state[..., None])[expected, :, 0], p[expected])


@pytest.mark.parametrize(("dim", "outcomes", "shared"), [(2, 3, False), (5, 30, True)])
def test_leverages_agree_with_their_twin_in_nested_batches(dim, outcomes, shared):
    _, rows, p, rng = lane_problems(0, dim, outcomes, shared)
    bases = np.array([random_unitary(rng, dim) for _ in range(11)])
    roots, scales = rng.uniform(0, 3, (11, dim, dim)), np.array([p, 2 * p])

    def nested(function):
        inner = jax.vmap(function, (None if shared else 0, 0, 0, 0))
        return jax.jit(jax.vmap(inner, (None, None, None, 0)))(rows, bases, roots, scales)

    assert close(nested(lanes.leverages), nested(lanes.leverages_twin))
