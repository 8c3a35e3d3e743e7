"""Figures of merit, the table for a paper, and pictures."""

import csv
import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from qiskit import quantum_info as qi

import jaxmlme as jm
from benchmarks.families import SIXTEEN, polarisers, pure, sample
from benchmarks.problems import random_state
from jaxmlme.physics.names import named_ket
from jaxmlme.report.analysis import Merit, Target
from jaxmlme.report.summary import with_error

SINGLET = pure([0, 1, -1, 0])


def test_kernels_on_werner_states_and_against_qiskit():
    w = np.array([0, 0.2, 1 / 3, 0.5, 0.9, 1])
    rho = w[:, None, None] * (SINGLET - np.eye(4) / 4) + np.eye(4) / 4
    assert np.allclose(jm.concurrence(rho), np.maximum(3 * w - 1, 0) / 2, 0, 1e-12)
    assert np.allclose(jm.negativity(rho, (2, 2)), np.maximum(3 * w - 1, 0) / 4, 0, 1e-12)
    assert np.allclose(jm.chsh(rho), 8**0.5 * w, 0, 1e-12)
    assert np.allclose(jm.fidelity(rho, "psi-"), (1 + 3 * w) / 4, 0, 1e-12)
    rng = np.random.default_rng(0)
    states = np.array([random_state(rng, 4, 1 + i % 4) for i in range(6)])
    # Qiskit takes roots of eigenvalues, which leaves 1e-8 at low rank.
    assert np.allclose(jm.concurrence(states), list(map(qi.concurrence, states)), 0, 1e-7)
    assert np.allclose(jm.chsh(states[0]), 2 * np.sqrt(1 + qi.concurrence(states[0]) ** 2))
    theirs = qi.DensityMatrix(random_state(rng, 12, 2), (2, 3, 2))
    assert np.isclose(jm.negativity(theirs, (2, 3, 2), cut=1), qi.negativity(theirs, [1]))
    expected = qi.partial_trace(theirs, [2])
    assert jm.trace_distance(jm.partial_trace(theirs, (2, 3, 2), [0, 1]), expected) < 1e-14


@pytest.mark.parametrize("angle", [0.0, 0.3, np.pi / 4])
def test_derivatives_at_pure_states(angle):
    def figures(angle):
        ket = jax.numpy.array([jax.numpy.cos(angle), 0, 0, 1j * jax.numpy.sin(angle)])
        return jax.numpy.array([jm.concurrence(ket), jm.negativity(ket, (2, 2)), jm.chsh(ket)])

    slopes, c, dc = jax.jacrev(figures)(angle), np.sin(2 * angle), 2 * np.cos(2 * angle)
    assert np.isfinite(slopes).all()
    assert not angle or np.allclose(slopes, [dc, dc / 2, 2 * c * dc / np.sqrt(1 + c * c)])


def test_names_and_their_errors():
    assert np.allclose(named_ket("H+i", 4), np.kron([1, 0], [1, 1j]) / 2**0.5)
    assert np.allclose(named_ket("+i", 4), np.kron([1, 1], [1, 1j]) / 2)
    assert np.allclose(named_ket("R", 2, plus=False), named_ket("Y-", 2))
    assert np.isclose(jm.fidelity(np.eye(8)[1], "w"), 1 / 3)
    for call, cause in [
        (lambda: jm.fidelity(np.eye(8) / 8, "bell"), "dimension 8"),
        (lambda: jm.fidelity(SINGLET, "cat"), "unknown"),
        (lambda: jm.concurrence(np.eye(3) / 3), "two qubits"),
        (lambda: jm.partial_trace(SINGLET, (2, 2), [0, 0]), "each once"),
        (lambda: jm.bounds(jm.Pauli(["ZZ"]), [1, 2, 3, 4], ["ZZZ"]), "Pauli string"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_target_up_to_phases():
    turned = pure([0, 1j, -1, 0, np.exp(0.7j), 0, 0, 0])
    target = Target(pure(named_ket("w", 8))[None], ("w",), "w", True, True, False)
    assert np.isclose(target.fidelity(0.8 * turned + 0.2 * np.eye(8) / 8), 0.825)


def test_values_are_rounded_to_their_errors():
    texts = [with_error(Merit("", 0.959742, error)) for error in (0.00366, 0.0996, 0.0, None)]
    assert texts == ["0.9597 ± 0.0037", "0.96 ± 0.10", "0.959742 ± 0.000000", "0.959742"]


def test_the_table_of_james_et_al(command, data, tmp_path):
    words = ["estimate", data / "james2001/projectors.csv", "--target", "bell"]
    figures = json.loads(command(*words, "--json", "--table", tmp_path / "t.csv")[1])["figures"]
    own = figures["fidelity"]
    assert (
        round(own["value"], 6) == 0.959742 and round(figures["concurrence"]["value"], 6) == 0.92087
    )
    assert 1e-3 < own["error"] < 1e-2 and own["lower"] < own["value"] < own["upper"]
    assert 2 < figures["chsh"]["lower"] < figures["chsh"]["value"] and own["fixed"]
    (row,) = csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())
    assert float(row["fidelity_error"]) == own["error"]
    lines = command(*words)[1].splitlines()
    assert "certificate" in lines[-1] and any("HH  0.5037" in line for line in lines)


def test_error_bars_match_the_scatter_of_experiments():
    rng, m = np.random.default_rng(0), polarisers(SIXTEEN)
    p = m.probabilities(0.8 * SINGLET + 0.2 * np.eye(4) / 4)
    counts = sample(rng, m, np.tile(p, (400, 1)), 50_000)
    scatter = np.std(
        jm.concurrence(np.array([jm.estimate(m, part).rho for part in np.split(counts, 2)]))
    )
    errors = [jm.bootstrap(m, own, jm.concurrence).error for own in counts[:5]]
    assert abs(np.mean(errors) / scatter - 1) < 0.2


def test_incomplete_data_say_which_figures_are_chosen(command, root, tmp_path):
    np.save(tmp_path / "mixed.npy", np.eye(4) / 4)
    words = ["--target", "best-bell", "--target", "00", "--target", tmp_path / "mixed.npy"]
    out = command("estimate", root / "examples/simulated_bell.csv", *words, "--json")[1]
    figures = json.loads(out)["figures"]
    assert "phi+" in figures["fidelity"]["title"] and figures["fidelity"]["lower"] > 0.9
    assert [figures[key]["fixed"] for key in ("fidelity", "fidelity_2", "purity")] == [
        False,
        True,
        False,
    ]
    assert figures["fidelity_2"]["value"] == pytest.approx(961 / 2000)
    assert figures["fidelity_3"]["lower"] is None


@pytest.mark.parametrize(
    ("form", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")]
)
def test_plots_are_written_and_replace_only_plots(command, root, tmp_path, form, start):
    path = tmp_path / f"plot.{form}"
    words = ["estimate", root / "examples/simulated_bell.csv", "--plot", path]
    assert command(*words)[0] == command(*words, "--kind", "paulis")[0] == 0
    assert path.read_bytes().startswith(start)
    path.write_bytes(start + b" of someone else")
    assert command(*words)[0] == 2


@pytest.mark.parametrize("dim", [2, 3, 8])
def test_no_label_is_cut_off(dim):
    rho = random_state(np.random.default_rng(0), dim)
    draws = [jm.plot.bars, jm.plot.density_matrix] + [jm.plot.bloch, jm.plot.paulis] * (dim != 3)
    for draw in draws:
        figure = draw(rho)
        figure.canvas.draw()
        used = figure.get_tightbbox().padded(-1e-6)
        assert figure.bbox_inches.contains(*used.min) and figure.bbox_inches.contains(*used.max)
        plt.close(figure)


def test_what_plots_draw():
    figure, (first, second, third) = plt.subplots(1, 3)
    assert jm.plot.paulis(pure([1, 1j], [1, 0]), ax=first) is figure
    heights = {
        t.get_text(): bar.get_height() for t, bar in zip(first.get_xticklabels(), first.patches)
    }
    assert {name for name, height in heights.items() if height > 0.999} == {"IZ", "YI", "YZ"}
    jm.plot.residuals(jm.Pauli(["Z"]), [60, 40], np.eye(2) / 2, ax=second)
    assert np.allclose(second.lines[-1].get_ydata(), [2, -2])
    jm.plot.bloch(pure([1, 1j]), ax=third)
    assert np.allclose(np.array(third.child_axes[0].lines[-1].get_data_3d())[:, 1], [0, 1, 0])
    plt.close(figure)


def test_members_of_a_batch():
    m, counts = jm.Pauli(["Z"]), np.array([[[70, 30], [60, 40]], [[90, 10], [50, 50]]])
    fit = jm.estimate(m, counts)
    assert np.allclose(fit[1, 0].rho, np.diag([0.9, 0.1])) and fit[-1].rho.shape == (2, 2, 2)
    assert np.allclose(fit[..., 1].probabilities[:, 0], [0.6, 0.5]) and len(list(fit)) == 2
    assert "<td" in fit[0, 0]._repr_html_() and "batch" in fit._repr_html_()
    redrawn = jm.bootstrap(m, counts[0], jm.purity, samples=2)
    assert (
        np.array_equal(redrawn[1].samples, redrawn.samples[:, 1])
        and redrawn[1].value == redrawn.value[1]
    )
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            fit[index]


def test_figures_where_no_verdict_is_possible(command, tmp_path):
    rows = [f"{setting},{outcome},0.5" for setting in ("ZZ", "XX") for outcome in ("00", "11")]
    (tmp_path / "exact.csv").write_text("\n".join(["setting,outcome,probability", *rows]))
    code, text, _ = command("estimate", tmp_path / "exact.csv", "--target", "bell")
    assert code == 0 and "1.000000" in text and "no error bars" in text
    assert "entanglement" not in text


def test_a_table_for_latex_escapes_its_text(command, root, tmp_path):
    path = tmp_path / "a_b%c\\d.csv"
    path.write_text((root / "examples/simulated_bell.csv").read_text())
    words = ["estimate", path, "--target", "bell", "--table"]
    assert command(*words, tmp_path / "t.tex")[0] == command(*words, tmp_path / "t.tex")[0] == 0
    text = (tmp_path / "t.tex").read_text()
    assert r"a\_b\%c\textbackslash{}d.csv" in text and r"$\pm$" in text and text.isascii()
    assert command(*words, tmp_path / "t.xlsx")[0] == 2 and not (tmp_path / "t.xlsx").exists()


def test_counts_from_a_name_and_a_seed():
    m = jm.Pauli(["ZZ", "XX"])
    counts = jm.random.counts(3, m, "psi-", 100, shape=(5,))
    assert np.array_equal(counts, jm.random.counts(jax.random.key(3), m, SINGLET, 100, shape=(5,)))
    assert counts.shape == (5, 8) and not counts[:, [0, 3, 4, 7]].any() and counts.std(0).any()
