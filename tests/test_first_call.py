"""What a first answer does not wait for."""

import subprocess
import sys

import jax
import numpy as np

import jaxmlme as jm


def test_help_does_not_import_jax():
    words = [sys.executable, "-X", "importtime", "-m", "jaxmlme", "estimate", "--help"]
    done = subprocess.run(words, check=True, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--target" in done.stdout and "argparse" in imported and "jax" not in imported


def test_other_pauli_labels_of_the_same_shape_compile_nothing(caplog):
    counts = np.array([50.0, 0, 0, 50, 50, 0, 0, 50])
    with jax.log_compiles():
        jax.jit(lambda x: x + 1)(counts)
        assert "Compiling" in caplog.text
        jm.estimate(jm.Pauli(["ZZ", "XX"]), counts)
        caplog.clear()
        fit = jm.estimate(jm.Pauli(["ZZ", "YY"]), counts)
    assert "Compiling" not in caplog.text and jm.fidelity(fit.rho, "phi-") > 1 - 1e-7
