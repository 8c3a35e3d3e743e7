"""The worked examples are the tests."""

import runpy
import sys

import numpy as np
import pytest


def run_example(root, name, picture, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(picture)])
    results = runpy.run_path(str(root / "examples" / name))
    assert picture.read_bytes().startswith(b"\x89PNG")
    return results


@pytest.mark.sweep
def test_a_designed_povm_beats_random_ones_on_new_states(root, tmp_path, monkeypatch):
    results = run_example(root, "design.py", tmp_path / "plot.png", monkeypatch)
    kets = np.asarray(results["design"].measurement.kets)
    assert results["design"].converged and np.allclose(kets.T @ kets.conj(), np.eye(4))
    assert results["designed"] > results["best_random"]


@pytest.mark.sweep
def test_calibration_recovers_offsets_and_names_the_blind_ones(root, tmp_path, monkeypatch):
    results = run_example(root, "calibration.py", tmp_path / "plot.png", monkeypatch)
    anchored, floating = results["anchored"], results["floating"]
    assert anchored.converged and (anchored.errors < 2e-3).all()
    assert (np.abs(anchored.parameters - results["planted"][1::2]) < 3 * anchored.errors).all()
    assert floating.converged and floating.identifiable.tolist() == [False, False, False, True]
    # Turning the whole apparatus is blind, and so is turning the splitter twice as far as the HWP.
    blind = np.asarray(floating.blind_directions[:2])
    assert np.linalg.matrix_rank([*blind, [1, 1, 1, 0], [0, 1, 2, 0]], tol=1e-3) == 2
