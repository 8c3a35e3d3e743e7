"""Fits on disk, as NumPy archives of plain arrays with a format version."""

import os
from dataclasses import fields
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..base.checks import memory_limit, require_float64
from ..base.files import atomic_write
from ..estimators.result import Fit, PaperDetails
from ..physics.channels import ChannelShape
from ..physics.states import ALWAYS_FORMED, held_factor
from ..readers.formats.arrays import parse_npz
from ..readers.source import open_archive

FORMAT, VERSION = "jaxmlme-fit", 1
_APART = ("rho", "factor", "details", "method", "sides", "lossy")  # each is stored in its own way
_ARRAYS = [own.name for own in fields(Fit) if own.name not in _APART]
_ADDED = ("entropy_gap", "p_value")  # keys that the earliest files of this version lack


def save_fit(path: str | os.PathLike[str], fit: Fit) -> None:
    """Write a fit, or a batch of them. An older file is replaced only by a complete one.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> jm.save_fit("fit.npz", jm.estimate(m, counts))
    """
    arrays: dict[str, Any] = {name: np.asarray(getattr(fit, name)) for name in _ARRAYS}
    if (factor := held_factor(fit)) is not None:
        arrays["factor"] = np.asarray(factor)
    if factor is None or factor.shape[-2] <= ALWAYS_FORMED:
        arrays["rho"] = np.asarray(fit.rho)
    if fit.details is not None:
        arrays |= {f"details.{name}": np.asarray(a) for name, a in fit.details._asdict().items()}
    if fit.sides is not None:
        arrays["sides"] = np.array(fit.sides)
    if fit.lossy:
        arrays["lossy"] = np.array(True)
    with atomic_write(path) as stream:
        np.savez(stream, format=FORMAT, version=VERSION, method=fit.method, **arrays)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read what `save_fit` wrote, in this or any earlier release.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> jm.save_fit("fit.npz", fit)
        >>> print(np.array_equal(jm.load_fit("fit.npz").rho, fit.rho))
        True
    """
    require_float64()
    try:
        # What was small enough to compute and save must open, so only memory limits the size.
        with open_archive(Path(path)) as archive:
            arrays = parse_npz(archive, limit=memory_limit())
        if str(arrays.get("format")) != FORMAT:
            raise ValueError("This is not a saved fit. Read counts with jm.load.")
        if str(arrays["version"]) != str(VERSION):
            raise ValueError(f"The fit has format version {arrays['version']}. Upgrade jaxmlme.")
        details = None
        if "details.start" in arrays:
            stored = [arrays[f"details.{name}"] for name in PaperDetails._fields]
            details = PaperDetails(*map(jnp.asarray, stored))
        unknown = np.full(arrays["status"].shape, np.nan)
        arrays = dict.fromkeys(_ADDED, unknown) | arrays
        held = "factor" if "factor" in arrays else "rho"
        values: dict[str, Any] = {name: jnp.asarray(arrays[name]) for name in [held, *_ARRAYS]}
        values.setdefault("rho", None)
        sides = _sides(arrays["sides"], values[held].shape[-2]) if "sides" in arrays else None
        values["lossy"] = "lossy" in arrays
        return Fit(**values, details=details, method=str(arrays["method"]), sides=sides)
    except KeyError as error:
        raise ValueError(f"{os.fspath(path)}: The fit lacks {error}. Save it again.") from None
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error


def _sides(stored: np.ndarray, dim: int) -> ChannelShape:
    if stored.shape != (3,) or stored.dtype.kind != "i" or stored[0] * stored[1] != dim:
        raise ValueError("The fit's `sides` do not match its matrix. Save it again.")
    return ChannelShape(int(stored[0]), int(stored[1]), bool(stored[2]))
