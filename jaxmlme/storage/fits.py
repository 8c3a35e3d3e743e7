"""Fits on disk, as NumPy archives of plain arrays with a format version."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base import policy
from ..base.checks import memory_limit
from ..base.files import atomic_write
from ..estimators.result import Fit, PaperDetails, SamplingDetails
from ..files.arrays import parse_npz
from ..files.source import open_archive
from ..measurements.values import MOST_SAMPLED_QUBITS
from ..physics.channels import ChannelShape
from ..physics.states import held_factor, held_thermal, is_written_out
from ..physics.strings import as_strings
from ..physics.thermal import Thermal
from ..physics.traces import Columns
from ..runtime.precision import any_precision, on_host

FORMAT, VERSION = "jaxmlme-fit", 1
# Each of these is stored in its own way.
_APART = ("rho", "factor", "_thermal", "hamiltonian", "details", "method", "sides", "lossy")
_ARRAYS = [own.name for own in fields(Fit) if own.name not in _APART]
_ADDED = ("entropy_gap", "p_value")  # keys that the earliest files of this version lack


@on_host
def save_fit(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit, or a batch of them. An older file is replaced only by a complete one.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> jm.save_fit("fit.npz", jm.estimate(m, counts))
    """
    arrays: dict[str, Any] = {name: np.asarray(getattr(fit, name)) for name in _ARRAYS}
    if (factor := held_factor(fit)) is not None:
        arrays["factor"] = np.asarray(factor)
    if (thermal := held_thermal(fit)) is not None:
        arrays |= _arrays_of(thermal)
    if (factor is None and thermal is None) or is_written_out(fit):
        arrays["rho"] = np.asarray(fit.rho)
    if fit.hamiltonian is not None:
        arrays["hamiltonian"] = np.asarray(fit.hamiltonian)
    if fit.details is not None:
        arrays |= {f"details.{name}": np.asarray(a) for name, a in fit.details._asdict().items()}
    if fit.sides is not None:
        arrays["sides"] = np.array(fit.sides)
    if fit.lossy:
        arrays["lossy"] = np.array(True)
    with atomic_write(path) as stream:
        np.savez(stream, format=FORMAT, version=VERSION, method=fit.method, **arrays)


@any_precision
def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `save_fit` wrote, in this or any earlier release.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> jm.save_fit("fit.npz", fit)
        >>> print(np.array_equal(jm.load_fit("fit.npz").rho, fit.rho))
        True
    """
    try:
        # What was small enough to compute and save must open, so only memory limits the size.
        with open_archive(Path(path)) as archive:
            arrays = parse_npz(archive, limit=memory_limit())
        if str(arrays.get("format")) != FORMAT:
            raise ValueError("This is not a saved fit. Read counts with jm.load.")
        if str(arrays["version"]) != str(VERSION):
            raise ValueError(f"The fit has format version {arrays['version']}. Upgrade jaxmlme.")
        details = None
        for kind in (PaperDetails, SamplingDetails):
            if f"details.{kind._fields[0]}" in arrays:
                details = kind(*(jnp.asarray(arrays[f"details.{name}"]) for name in kind._fields))
        unknown = np.full(arrays["status"].shape, np.nan)
        arrays = dict.fromkeys(_ADDED, unknown) | arrays
        if "weak_test" not in arrays:
            dim = next((arrays[k].shape[-2] for k in ("rho", "factor") if k in arrays), np.inf)
            arrays["weak_test"] = (arrays["p_value"] >= policy.MISFIT) & (
                dim >= policy.WEAK_TEST_DIM
            )
        held = "factor" if "factor" in arrays else "rho"
        names = [*_ARRAYS, *({"hamiltonian"} & arrays.keys())]
        values: dict[str, Any] = {"rho": None} | {name: jnp.asarray(arrays[name]) for name in names}
        if "thermal.u" in arrays:
            return Fit(
                **values, _thermal=_thermal(arrays), details=details, method=str(arrays["method"])
            )
        values[held] = jnp.asarray(arrays[held])
        sides = _sides(arrays["sides"], values[held].shape[-2]) if "sides" in arrays else None
        values["lossy"] = "lossy" in arrays
        return Fit(**values, details=details, method=str(arrays["method"]), sides=sides)
    except KeyError as error:
        raise ValueError(f"{os.fspath(path)}: The fit lacks {error}. Save it again.") from None
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error


def _arrays_of(state: Thermal) -> dict[str, np.ndarray]:
    parts: dict[str, Any] = {
        "strings": state.strings.labels,
        "u": state.u,
        "log_trace": state.log_trace,
    }
    parts |= {"samples": state.columns.samples, "seed": state.columns.seed, "factor": state.factor}
    return {f"thermal.{name}": np.asarray(a) for name, a in parts.items() if a is not None}


def _thermal(arrays: dict[str, np.ndarray]) -> Thermal:
    labels, factor = arrays["thermal.strings"], arrays.get("thermal.factor")
    u, log_trace, seed = (jnp.asarray(arrays[f"thermal.{n}"]) for n in ("u", "log_trace", "seed"))
    strings = as_strings(labels)
    if strings is None or strings.qubits > MOST_SAMPLED_QUBITS or u.shape[-1:] != labels.shape:
        raise ValueError("The fit's strings do not match its Hamiltonian. Save it again.")
    samples = int(arrays["thermal.samples"]) if "thermal.samples" in arrays else None
    low_rank = None if factor is None else jnp.asarray(factor)
    return Thermal(u, log_trace, Columns(samples, seed), strings, low_rank)


def _sides(stored: np.ndarray, dim: int) -> ChannelShape:
    if stored.shape != (3,) or stored.dtype.kind != "i" or stored[0] * stored[1] != dim:
        raise ValueError("The fit's `sides` do not match its matrix. Save it again.")
    return ChannelShape(int(stored[0]), int(stored[1]), bool(stored[2]))
