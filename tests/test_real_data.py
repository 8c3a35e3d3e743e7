"""Reference values are those in each data set's SOURCE.md."""

import json

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks.apg import PauliMap, apg
from jaxmlme.measurements.counts import draw_counts

PHI, PSI, PHI_I = [1, 0, 0, 1], [0, 1, 1, 0], [1, 0, 0, 1j]
GHZ = np.eye(16)[0] + np.eye(16)[15]


def fit_of(path, **options):
    m, counts = jm.load(path, **options)
    fit = jm.estimate(m, counts)
    assert fit.converged and fit.gap < 1e-8
    return fit


def rank(fit):
    return np.linalg.matrix_rank(fit.rho, tol=1e-9)


def test_six_ions_through_the_command(data, command, tmp_path):
    folder = data / "ions-3q-6q"
    code, out, _ = command(
        "estimate", folder / "6q_mixture.csv", "--json", "--out", tmp_path / "s.npy"
    )
    record, reference = json.loads(out), np.load(folder / "6q_mixture_rho_mlme_recomputed.npy")
    assert code == 0 and jm.trace_distance(np.load(tmp_path / "s.npy"), reference) < 1e-7
    assert round(record["entropy"], 6) == 3.273877 and record["measured_directions"] == 592
    assert record["entropy_gap"] < 1e-6


@pytest.mark.sweep
def test_no_resample_of_the_six_ions_collapses(data):
    folder = data / "ions-3q-6q"
    m, counts = jm.load(folder / "6q_mixture.csv")
    witness, fit = np.load(folder / "6q_witness.npy"), jm.estimate(m, counts)
    # The exact refit of the fifth of these has rank 14, and a fidelity of 0.5 with the fit.
    found = jm.bootstrap(m, counts, lambda rho: rho, samples=8, key=jax.random.key(0))
    assert found.converged and jm.fidelity(found.samples, fit).min() > 0.93
    # The witness is measured, so each resample's own frequencies say what it should be.
    redrawn = draw_counts(
        jax.random.key(0), m._model.grouping, np.tile(fit.probabilities, (8, 1)), np.array(5000)
    )
    for rho, own in zip(found.samples, redrawn[:4]):
        plain = apg(PauliMap(m.labels), np.asarray(own), gap=1e-3)
        assert abs(np.trace(witness @ (rho - plain))) < 1e-4  # the authors' error is 5e-4


def test_six_ions_with_mostly_zero_counts(data):
    fit = fit_of(data / "ions-3q-6q/6q_a1_a1.csv")
    assert rank(fit) == 4 and round(float(fit.entropy), 6) == 0.380806 and not fit.misfit


@pytest.mark.parametrize("name", ["024_a1", "024_b3", "531_a4", "531_c1"])
def test_three_ions_match_the_authors(data, name):
    fit = fit_of(data / f"ions-3q-6q/3q_{name}.csv")
    assert (
        jm.trace_distance(fit.rho, np.load(data / f"ions-3q-6q/3q_{name}_rho_authors.npy")) < 1e-5
    )


@pytest.mark.parametrize(
    ("name", "target", "fidelity", "purity", "likelihood"),
    [
        ("james2001/projectors.csv", PHI, 0.959742, 0.932059, -2.5841097761),
        ("ibm-direct-4q/ghz.npz", GHZ, 0.927905, 0.865381, -5.6459536437),
        ("ibm-direct-4q/zero.npz", np.eye(16)[0], 0.966362, 0.935559, -4.9722436120),
        ("ibm-direct-4q/plus.npz", np.ones(16), 0.961985, 0.926541, -6.6109210956),
        ("rigetti-bell/parity_raw.npz", PHI, 0.856175, 0.745272, -3.3166543084),
        ("rigetti-bell/parity_calibrated.npz", PHI, 0.987772, 0.981611, -3.3167412393),
        ("rigetti-bell/expectations.csv", PHI, 0.987772, 0.981611, -3.3167412393),
        ("kwiat/bell_psi_data.txt", PSI, 0.797080, 0.738258, -3.4499485231),
        ("kwiat/bell_psi_projectors.csv", PSI, 0.797080, 0.738258, -3.4499485231),
        ("kwiat/bell_psi_pauli.csv", PSI, 0.797080, 0.738258, -3.4499485231),
        ("kwiat/pythoneval_video.txt", PHI_I, 0.942729, 0.910993, -2.6048569911),
        ("kwiat/pythoneval_video_projectors.csv", PHI_I, 0.942729, 0.910993, -2.6048569911),
        ("spdc-36/counts.csv", PHI, 0.995941, 0.993654, -3.3579203010),
        ("spdc-36/projectors.csv", PHI, 0.995941, 0.993654, -3.3579203010),
        ("spdc-36/pauli.csv", PHI, 0.995941, 0.993654, -3.3579203010),
    ],
)
@pytest.mark.sweep
def test_recomputed_values(data, name, target, fidelity, purity, likelihood):
    fit, counts = fit_of(data / name), jm.load(data / name)[1]
    shares, seen = np.asarray(fit.probabilities / fit.probabilities.sum()), counts > 0
    assert abs(jm.fidelity(fit.rho, target) - fidelity) < 1e-6
    assert abs(jm.purity(fit.rho) - purity) < 1e-6
    assert abs(counts[seen] @ np.log(shares[seen]) / counts.sum() - likelihood) < 1e-10


@pytest.mark.parametrize(
    ("name", "options"),
    [("projectors.csv", {}), ("counts_paper_labels.csv", {"handedness": "minus"})],
)
def test_james_coherence_has_the_right_sign(data, name, options):
    fit = fit_of(data / "james2001" / name, **options)
    assert abs(fit.rho[0, 3] - (0.465949 + 0.022717j)) < 1e-6 and abs(fit.entropy - 0.152411) < 1e-6


@pytest.mark.parametrize(("rows", "entropy"), [(slice(0, 64), 0.393709), (slice(32, 64), 0.434347)])
def test_incomplete_subsets_of_the_ibm_data(data, rows, entropy):
    arrays = np.load(data / "ibm-direct-4q/ghz.npz")
    m = jm.POVM(arrays["operators"][rows], arrays["settings"][rows])
    assert abs(jm.estimate(m, arrays["counts"][rows]).entropy - entropy) < 1e-6


def test_ibm_misfit_is_reported(data, command):
    code, out, _ = command("estimate", data / "ibm-direct-4q/zero.npz")
    assert code == 0 and "deviance 3697.8 on 706 degrees" in out and "No state explains" in out


@pytest.mark.parametrize(
    ("name", "ket"),
    [
        ("data.txt", [1, 0]),
        ("pythoneval.txt", [1, 0]),
        ("1_qubit_example.json", [1, 1j]),
        ("bell_state_example.json", PHI),
        ("2n_detector_example.json", PHI),
    ],
)
def test_kwiat_samples_give_the_states_that_they_name(data, name, ket):
    assert jm.fidelity(fit_of(data / "kwiat" / name).rho, ket) > 1 - 1e-7


def test_kwiat_sample_with_crosstalk_and_efficiency(data):
    m, _ = jm.load(data / "kwiat/crosstalk_inefficiency_example.json")
    # Record HV uses detectors 0 and 3: efficiency 0.9, and rows (1, 0) and (1, 8)/9 of crosstalk.
    assert np.allclose(m.operators[1], 0.9 * np.diag([1, 8, 0, 0]) / 9)


def test_qiskit_files_put_qubit_zero_first(data):
    ket = np.load(data / "qiskit/experiment_3q_state.npy").reshape(2, 2, 2).T.ravel()
    assert jm.fidelity(fit_of(data / "qiskit/experiment_3q.json").rho, ket) > 0.99
    m, counts = jm.load(data / "qiskit/incomplete_2q.json")
    ket = np.load(data / "qiskit/incomplete_2q_state.npy").reshape(2, 2).T.ravel()
    expected = 2000 * m.probabilities(np.outer(ket, ket.conj()))
    assert round(float(np.sum((counts - expected) ** 2 / expected)), 1) == 6.4
