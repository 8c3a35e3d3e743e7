"""A new noise model and a new figure, each defined here alone, as docs/architecture.md shows."""

import json
import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks.families import all_settings, sample
from benchmarks.problems import random_state
from jaxmlme.measurements.counts import Multinomial
from jaxmlme.physics.figures import FIGURES, Figure
from jaxmlme.runtime.transforms import pytree, static

NINE = jm.Pauli(all_settings(2))
STATE = 0.8 * random_state(np.random.default_rng(0), 4, 1) + 0.05 * np.eye(4)
EVENTS = sample(np.random.default_rng(1), NINE, np.asarray(NINE.probabilities(STATE)), 5000)


@pytree
class Bursts(Multinomial):
    """Each event is counted several times, so the counts scatter more than they seem to."""

    size: int = static()
    assumptions = ("every burst has the same size",)

    def screen(self, model, data):
        return super().screen(model, data / self.size)

    def resample(self, source, grouping, data, p):
        return self.size * super().resample(source, grouping, data / self.size, p)


class PauliInBursts(jm.Pauli):
    def _noise(self):
        return Bursts(4)


@pytest.fixture
def coherence():
    class Coherence(Figure):
        """The sum of |ρ_ij| off the diagonal."""

        name = "coherence"

        @property
        def limits(self):
            return 0.0, np.prod(self.dims) - 1.0

        def value(self, states):
            return jnp.sum(jnp.abs(states) * (1 - np.eye(states.shape[-1])), axis=(-2, -1))

        def tangent(self, sigma):
            return jnp.exp(1j * jnp.angle(sigma)) * (1 - np.eye(len(sigma)))

    yield Coherence.name
    del FIGURES[Coherence.name]


def test_a_new_noise_model_serves_every_public_function():
    calls = {
        "estimate": lambda *data: jm.estimate(*data).rho,
        "test of fit": lambda *data: jm.estimate(*data).p_value,
        "under jit": jax.jit(lambda *data: jm.estimate(*data).deviance),
        "bounds": lambda *data: jm.bounds(*data, "XX").lower,
        "verdict": lambda *data: jm.verify_entanglement(*data).value,
        "error bar": lambda *data: jm.bootstrap(*data, jm.purity, samples=8).error,
    }
    m = PauliInBursts(NINE.labels)
    for name, call in calls.items():
        assert np.allclose(call(m, 4 * EVENTS), call(NINE, EVENTS), rtol=0, atol=1e-8), name
    honest, naive = (jm.bounds(own, 4 * EVENTS, "XX", tolerance=0) for own in (m, NINE))
    assert (honest.upper - honest.lower) / (naive.upper - naive.lower) == pytest.approx(2, rel=0.05)
    assert "every burst has the same size" in str(honest)


def test_a_new_figure_serves_the_library_and_the_command(coherence, command, file):
    truth = np.abs(STATE).sum() - 1
    found = jm.bounds(NINE, EVENTS, coherence)
    assert truth - 0.2 < found.lower < truth and found.upper == 3

    rows = zip(np.repeat(NINE.labels, 4), all_settings(2, "01") * 9, EVENTS.astype(int))
    path = file("\n".join(["setting,outcome,count", *(",".join(map(str, row)) for row in rows)]))
    shown = json.loads(command("estimate", path, "--figures", "--json")[1])["figures"][coherence]
    assert shown["lower"] < truth and abs(shown["value"] - truth) < 5 * shown["error"] < 0.2
    answer = json.loads(command("bounds", path, "--figure", coherence, "--json")[1])
    assert answer["lower"] == pytest.approx([float(found.lower)])


def test_the_architecture_page_shows_this_very_code(root):
    source, page = Path(__file__).read_text(), (root / "docs" / "architecture.md").read_text()
    noise, figure = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    assert noise in source and textwrap.indent(figure, "    ") in source
