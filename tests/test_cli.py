import csv
import json
import os
import shutil
import subprocess
import sys
from dataclasses import fields
from functools import partial

import numpy as np
import pytest

import jaxmlme as jm
from jaxmlme.base.files import atomic_write
from jaxmlme.estimators import attempts
from jaxmlme.native.library import library


@pytest.fixture
def bell(root):
    return root / "examples" / "simulated_bell.csv"


def test_summary_json_and_saved_files_agree(command, bell, tmp_path):
    code, text, _ = command("estimate", bell, "--out", tmp_path / "rho", "--save", tmp_path / "fit")
    assert code == 0 and "7 of 16 directions" in text and "first qubit leftmost" in text
    record, fit = json.loads(command("estimate", bell, "--json")[1]), jm.load_fit(tmp_path / "fit")
    rho = np.array(record["rho"]["real"]) + 1j * np.array(record["rho"]["imag"])
    assert np.array_equal(rho, np.load(tmp_path / "rho")) and np.array_equal(rho, fit.rho)
    assert record["status"] == "converged" and record["converged"] is True
    assert record["format_version"] == 1 and record["steps"] == fit.steps


def test_exit_statuses(command, bell, tmp_path, monkeypatch):
    code, out, err = command("estimate", tmp_path / "absent.csv", "--json")
    assert (code, out) == (2, "") and "Check the path" in err
    monkeypatch.setitem(attempts.METHODS_BY_NAME, "gibbs", jm.Gibbs(max_steps=1))
    code, out, _ = command("estimate", bell, "--method", "gibbs")
    assert code == 1 and "NOT CONVERGED" in out


def test_inputs_are_never_overwritten(command, bell, tmp_path):
    copy = shutil.copy(bell, tmp_path)
    assert command("estimate", copy, "--out", copy)[0] == 2
    with pytest.raises(RuntimeError), atomic_write(copy) as stream:
        stream.write(b"half")
        raise RuntimeError
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [bell.read_bytes()]


@pytest.mark.parametrize("flag", ["--table", "--out", "--save", "--report"])
def test_a_flag_that_swallows_a_file_of_counts_is_refused(command, bell, tmp_path, flag):
    files = [shutil.copy(bell, tmp_path / name) for name in ("a.csv", "b.csv")]
    code, _, err = command("estimate", flag, *files)
    assert code == 2 and "would overwrite" in err and "--force" in err
    (tmp_path / "link.csv").hardlink_to(files[0])
    assert command("estimate", files[0], flag, tmp_path / "link.csv", "--force")[0] == 2
    assert all(path.read_bytes() == bell.read_bytes() for path in files)


@pytest.mark.sweep
def test_outputs_replace_their_own_kind_only(command, bell, root, tmp_path):
    names = {"--table": "table_v1.csv", "--save": "fit_v1.npz", "--report": "report_v1.html"}
    old = {
        f: shutil.copy(root / "tests/formats" / f"simulated_{n}", tmp_path)
        for f, n in names.items()
    }
    old["--out"] = tmp_path / "rho.npy"
    old["--out"].touch()
    for _ in range(2):
        assert command("estimate", bell, *(word for pair in old.items() for word in pair))[0] == 0
    np.savez(tmp_path / "counts.npz", kets=np.eye(2), counts=[1, 2])
    np.save(tmp_path / "readout.npy", np.eye(4))
    wrong = [("--save", tmp_path / "counts.npz"), ("--out", tmp_path / "readout.npy")]
    for flag, path in [*wrong, ("--table", old["--report"]), ("--report", old["--table"])]:
        assert command("estimate", bell, flag, path)[0] == 2
    assert command("estimate", bell, *wrong[0], "--force")[0] == 0


def test_what_the_first_release_wrote_is_still_there(command, bell, root, tmp_path):
    folder = root / "tests" / "formats"
    for words in (["estimate"], ["bounds", "--target", "bell"], ["verify"]):
        old = json.loads((folder / f"simulated_{words[0]}_v1.json").read_text())
        new = json.loads(command(*words, bell, "--json")[1])
        assert {key: type(new[key]) for key in old} == {key: type(old[key]) for key in old}
        assert all(new[key] == old[key] for key in old if isinstance(old[key], bool))
    command("estimate", bell, "--table", tmp_path / "table.csv")
    old, new = (
        path.read_text().splitlines()[0]
        for path in (folder / "simulated_table_v1.csv", tmp_path / "table.csv")
    )
    assert new.startswith(old)
    fit = jm.load_fit(folder / "simulated_fit_v1.npz")
    assert np.isnan(fit.entropy_gap) and "not certified" in repr(fit)

    study = shutil.copytree(folder / "simulated_study_v1", tmp_path / "study")
    (study / "chunk-000001.npz").unlink()
    counts = np.array([[70, 30], [60, 40], [90, 10], [50, 50]])
    fit = jm.run_study(jm.Pauli(["Z"]), counts, study, chunk_size=2)
    assert np.allclose(fit.probabilities, counts / 100)
    assert np.isnan(fit.p_value).tolist() == [True, True, False, False]


def test_many_files_give_one_table_whose_names_stay_text(command, bell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(bell, "=1+1.csv")
    (tmp_path / "bad.csv").write_text("nothing")
    code, out, err = command("estimate", "bad.csv", "=1+1.csv", "--table", "all.csv")
    assert code == 2 and "bad input" in out and "converged" in out and "bad.csv" in err
    bad, good = csv.DictReader((tmp_path / "all.csv").read_text("utf-8-sig").splitlines())
    assert "No known header" in bad["error"] and (good["file"], good["dim"]) == ("'=1+1.csv", "4")


def test_bounds_and_verify_speak_plainly(command, bell, tmp_path):
    np.save(tmp_path / "ket.npy", [1, 0, 0, 1])
    words = ["--target", "bell", "--target", tmp_path / "ket.npy", "--pauli", "yy"]
    record = json.loads(command("bounds", bell, *words, "--json")[1])
    assert 0.9 < record["lower"][0] == record["lower"][1] and record["upper"][2] < -0.8
    assert "The fidelity to bell is between 0.9" in command("bounds", bell, *words)[1]
    assert "Certified entangled at 95% confidence." in command("verify", bell)[1]
    assert "Certified" in command("verify", bell, "--target", "ghz")[1]
    assert "Not certified" in command("verify", bell, "--target", "w")[1]
    for bad in (["bounds"], ["bounds", "--pauli", "X"], ["verify", "--dims", "2,3"]):
        assert command(*bad, bell)[0] == 2


def test_report_is_self_contained_and_escaped(command, bell, tmp_path):
    source = tmp_path / "<script>.csv"
    source.write_text(bell.read_text().replace("outcome,count", "outcome,count,<b>"))
    assert command("estimate", source, "--report", tmp_path / "page.html")[0] == 0
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert page.count("src=") == page.count('src="data:image/png') == 4 and "href" not in page
    assert "Certified entangled" in page and "9 of the 16" in page


def test_wigner_function_of_a_coherent_state():
    levels = np.arange(12)
    ket = 1j**levels / np.sqrt(np.cumprod(np.maximum(levels, 1))) / np.exp(0.5)  # α = i
    values = jm.plot.wigner(np.outer(ket, ket.conj()), reach=4).axes[0].collections[0].get_array()
    x, p = np.meshgrid(*[np.linspace(-4, 4, 81)] * 2)
    assert np.allclose(values, np.exp(-(x**2) - (p - np.sqrt(2)) ** 2) / np.pi, atol=1e-4)


def test_saved_fits_carry_a_version(bell, tmp_path, root):
    first = jm.load_fit(root / "tests" / "formats" / "simulated_fit_v1.npz")
    fresh = jm.estimate(*jm.load(bell))
    assert np.allclose(first.rho, fresh.rho) and first.converged and first.method == "gibbs"
    jm.save_fit(tmp_path / "fit.npz", fresh)
    again = jm.load_fit(tmp_path / "fit.npz")
    assert all(
        np.array_equal(getattr(again, f.name), getattr(fresh, f.name)) for f in fields(fresh)
    )
    np.savez(tmp_path / "new.npz", **{**np.load(tmp_path / "fit.npz"), "version": 2})
    with pytest.raises(ValueError, match="Upgrade"):
        jm.load_fit(tmp_path / "new.npz")


def test_what_the_second_release_wrote_is_still_there(bell, tmp_path, root, command):
    stored = root / "tests" / "formats"
    old = jm.load_fit(stored / "simulated_fit_v1_second.npz")
    assert old.entropy_gap < 1e-9 and np.allclose(old.factor @ old.factor.conj().T, old.rho)
    out = command("estimate", bell, "--json", "--save", tmp_path / "fit.npz")[1]
    assert set(np.load(stored / "simulated_fit_v1_second.npz")) <= set(
        np.load(tmp_path / "fit.npz")
    )
    record = json.loads((stored / "simulated_estimate_v1_second.json").read_text())
    assert set(record) <= set(json.loads(out))
    assert np.allclose(record["rho"]["real"], json.loads(out)["rho"]["real"], rtol=0, atol=1e-10)


@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.sweep
def test_compilation_cache(bell, tmp_path, writable):
    if not writable:
        (tmp_path / "jaxmlme").write_text("a file in the folder's place")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    done = subprocess.run(
        [sys.executable, "-m", "jaxmlme", "estimate", bell],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "") and any(tmp_path.glob("jaxmlme/*")) == writable


@pytest.mark.sweep
def test_the_command_runs_from_a_wheel_and_from_git_with_no_compiler(root, bell, tmp_path):
    def run(*words, **variables):
        shipped = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
        options = {"capture_output": True, "text": True, "env": shipped | variables}
        return subprocess.run(words, check=True, cwd=tmp_path, **options)

    pip, alone = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation")
    run(*pip, "wheel", *alone, root)
    sources = {next(tmp_path.glob("*.whl")): str(library())}
    if (root / ".git").exists():
        sources[f"git+{root.as_uri()}"] = "JAX path, since no C++ compiler was found"
    for i, (source, path) in enumerate(sources.items()):
        site = tmp_path / f"site{i}"
        run(*pip, "install", *alone, "--target", site, source, CXX="absent")
        python = partial(run, sys.executable, PYTHONPATH=str(site))
        assert python("-c", "import jaxmlme; print(jaxmlme.__file__)").stdout.startswith(str(site))
        assert path in python(site / "bin" / "jaxmlme", "--version").stdout
        done = python(site / "bin" / "jaxmlme", "estimate", bell, "--method", "factored")
        assert "converged" in done.stdout
