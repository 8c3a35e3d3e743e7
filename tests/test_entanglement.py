import itertools
import json

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks.models import BestWitness
from benchmarks.problems import born, random_povm, random_state

RNG = np.random.default_rng(0)
OPERATORS = random_povm(RNG, 4, 8, 1)
M = jm.POVM(OPERATORS)
PURE = np.array([random_state(RNG, 4, 1) for _ in range(200)])
PRODUCTS = np.array([np.kron(random_state(RNG, 2, 1), random_state(RNG, 2, 1)) for _ in range(200)])


def transposed(a, dims=(2, 2)):
    return np.asarray(a).reshape(-1, *dims, *dims).swapaxes(1, 3).reshape(np.shape(a))


def projector(ket):
    return np.outer(ket, np.conj(ket)) / np.vdot(ket, ket)


@pytest.mark.parametrize("shots", [10, 1000, 10**6])
@pytest.mark.parametrize("lossy", [False, True])
def test_separable_states_are_rarely_called_entangled(lossy, shots):
    m = jm.POVM(OPERATORS * np.linspace(0.3, 1, 8)[:, None, None]) if lossy else M
    lowest = np.linalg.eigvalsh(transposed(PURE))[:, :1, None]
    boundary = (PURE - lowest * np.eye(4)) / (1 - 4 * lowest)
    for states in (PRODUCTS, boundary):
        verdict = jm.verify_entanglement(
            m, jm.random.counts(jax.random.key(0), m, states, shots), (2, 2)
        )
        assert verdict.converged.all() and verdict.entangled.mean() <= 0.05


def test_entangled_states_are_found_with_sound_witnesses():
    counts = np.asarray(jm.random.counts(jax.random.key(1), M, PURE, 10**5))
    verdict, peer = jm.verify_entanglement(M, counts, (2, 2)), BestWitness(OPERATORS, (2, 2), 0.95)
    assert verdict.entangled.mean() >= 0.6
    assert np.linalg.eigvalsh(transposed(verdict.witness)).min() > -1e-12
    assert np.mean(np.diag(born(verdict.witness, PURE)) <= verdict.value) >= 0.95
    assert np.mean(verdict.negativity <= -np.linalg.eigvalsh(transposed(PURE))[:, 0]) >= 0.95
    assert verdict.entangled[:40].sum() >= sum(peer(c) < 0 for c in counts[:40])


@pytest.mark.sweep
def test_exact_probabilities_match_cvxpy_and_beat_random_witnesses():
    p, peer = born(OPERATORS, PURE[:30]), BestWitness(OPERATORS, (2, 2), None)
    verdict = jm.verify_entanglement(M, p, (2, 2), confidence=None)
    assert verdict.entangled.tolist() == [peer(row) < 0 for row in p]
    witnesses = jm.random.witness(jax.random.key(0), (2, 2), shape=(9,))
    own = jm.verify_entanglement(M, p, (2, 2), confidence=None, witnesses=witnesses)
    assert own.entangled.any() and (verdict.value <= own.value + 1e-7).all()
    assert not jm.verify_entanglement(
        M, born(OPERATORS, PRODUCTS[:30]), (2, 2), confidence=None
    ).entangled.any()


def test_qubit_and_qutrit_on_the_other_back_end():
    operators, rho = random_povm(RNG, 6, 40, 1), random_state(RNG, 6, 2)
    verdict = jm.verify_entanglement(
        jm.POVM(operators), born(operators, rho), (2, 3), confidence=None, solver="clarabel"
    )
    assert verdict.entangled and np.isclose(
        verdict.value, np.linalg.eigvalsh(transposed(rho, (2, 3)))[0], atol=1e-6
    )


@pytest.mark.sweep
def test_cuts_and_genuine_multipartite_entanglement():
    m = jm.Pauli(["".join(label) for label in itertools.product("XZ", repeat=3)])
    basis = np.eye(8)
    pairs = [projector(basis[0] + basis[i]) for i in (3, 5, 6)]  # a Bell pair, and a spectator
    states = np.array([projector(basis[0] + basis[7]), np.mean(pairs, axis=0), pairs[0]])
    counts = jm.random.counts(jax.random.key(0), m, states, 10**6)
    every, genuine = (
        jm.verify_entanglement(m, counts, (2, 2, 2), cut=cut) for cut in ("every", "genuine")
    )
    assert every.entangled.tolist() == [True, True, False] and every.converged.all()
    assert (every.cut_values[2] < 0).tolist() == [False, True, True]
    assert genuine.entangled.tolist() == [True, False, False] and genuine.converged.all()
    assert 0.4 < genuine.negativity[0] <= 0.5


def test_a_wrong_model_is_not_entanglement():
    # Two settings disagree about Z on the first qubit, so no state explains the counts.
    counts = np.array([1000, 0, 0, 0, 0, 0, 500, 500])
    verdict = jm.verify_entanglement(jm.Pauli(["ZZ", "ZX"]), counts, (2, 2))
    assert verdict.misfit and not verdict.entangled and verdict.converged
    assert repr(verdict).startswith("Not certified") and "No state explains" in repr(verdict)


@pytest.mark.parametrize(
    ("name", "entangled", "misfit"),
    [
        ("james2001/projectors.csv", True, True),
        ("spdc-36/pauli.csv", True, False),
        ("ions-3q-6q/3q_531_c1.csv", False, False),
    ],
)
def test_real_data(data, command, name, entangled, misfit):
    code, out, _ = command("verify", data / name, "--json")
    assert (code, json.loads(out)["entangled"], json.loads(out)["misfit"]) == (0, entangled, misfit)


def test_ibm_product_state_gets_the_warning_and_no_verdict(data, command):
    code, out, _ = command("verify", data / "ibm-direct-4q/zero.npz", "--cut", "0")
    assert code == 0 and "Not certified" in out and "No state explains" in out


@pytest.mark.sweep
def test_six_ion_witness(data, command):
    folder = data / "ions-3q-6q"
    code, out, _ = command(
        "bounds",
        folder / "6q_mixture.csv",
        "--observable",
        folder / "6q_witness_pauli.csv",
        "--json",
    )
    assert (
        code == 0
        and json.loads(out)["lower"][0] < -5.69822e-3 < json.loads(out)["upper"][0] < -3e-3
    )


@pytest.mark.parametrize(
    ("dims", "options", "cause"),
    [
        ((2, 3), {}, "multiply to 6"),
        ((4,), {}, "two or more"),
        ((2, 2), {"cut": (0, 1)}, "not a cut"),
        ((2, 2), {"cut": "all"}, "choose one of"),
        ((2, 2), {"confidence": 0}, "between 0 and 1"),
    ],
)
def test_bad_input(dims, options, cause):
    with pytest.raises(ValueError, match=cause):
        jm.verify_entanglement(M, np.ones(8), dims, **options)


def test_a_search_too_large_is_refused():
    with pytest.raises(ValueError, match="GiB"):
        jm.verify_entanglement(jm.Pauli(["Z" * 8]), np.ones(256), (2,) * 8, cut="genuine")
