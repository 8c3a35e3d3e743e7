"""A long batch that saves each finished chunk, and resumes where it stopped."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ..base.checks import is_traced, require_whole
from ..base.files import atomic_write
from ..base.types import Counts
from ..estimators.estimate import estimate
from ..estimators.protocol import Method
from ..estimators.result import Fit, joined
from ..measurements.base import Measurement, selected
from ..measurements.process import Process
from ..measurements.shots import as_one_problem
from ..measurements.values import strings_of
from ..physics.paulis import pauli_matrix
from ..runtime.members import marked_in
from ..runtime.precision import any_precision
from ..runtime.waiting import progress
from .fits import load_fit, save_fit

FORMAT, VERSION = "jaxmlme-study", 1
_LABELLED_DIM = 512  # from here, a digest takes the labels of Pauli strings, and not their matrices
_MOST_ENTRIES = 2**32  # of those matrices; an earlier release could not have held more


@any_precision
def run_study(
    measurement: Measurement,
    counts: Counts,
    folder: str | os.PathLike[str],
    *,
    chunk_size: int = 4096,
    method: str | Method = "auto",
    mesh: Mesh | None = None,
) -> Fit:
    """`estimate`, with each chunk saved in `folder`. Call it again to resume, or to read it back.

    With several processes, all must see the same folder.

    Examples:
        >>> fit = jm.run_study(jm.Pauli(["Z"]), [[70, 30]] * 8, "results", chunk_size=4)
        >>> print(fit.rho.shape)
        (8, 2, 2)
    """
    measurement, counts = as_one_problem(measurement, counts)
    require_whole(chunk_size, "chunk_size")
    if is_traced(measurement, counts) or not counts.size:
        raise ValueError("A study needs concrete counts. Call it outside jit, or use jm.estimate.")
    rows, place = np.asarray(counts, float).reshape(-1, measurement.outcomes), Path(folder)
    identity = {"format": FORMAT, "version": VERSION, "chunk_size": chunk_size}
    digests = _digests(measurement, rows.reshape(counts.shape))
    identity |= {"method": getattr(method, "_name", method), "data": next(digests)}
    _claim(place, identity, {} if isinstance(method, str) else vars(method), digests)

    starts, shape = range(0, len(rows), chunk_size), counts.shape[:-1]
    paths = [place / f"chunk-{start // chunk_size:06d}.npz" for start in starts]
    saved = np.array([path.exists() for path in paths])
    if jax.process_count() > 1:  # all must skip the same chunks
        from jax.experimental.multihost_utils import process_allgather

        saved = process_allgather(saved).all(axis=0)
    fits = []
    for start, path, done in progress(zip(starts, paths, saved), len(paths), "chunk"):
        places = np.arange(start, min(start + chunk_size, len(rows)))
        own = selected(measurement, shape, np.unravel_index(places, shape) if shape else ())
        fit = load_fit(path) if done else estimate(own, rows[places], method=method, mesh=mesh)
        fits.append(fit)
        if not done and jax.process_index() == 0:
            save_fit(path, fits[-1])
    return jax.device_put(joined(fits, shape))


def _digests(measurement: Measurement, rows: np.ndarray) -> Iterator[str]:
    """The fingerprint of a study's data, and then any that an earlier release gave the same data.

    Those held Pauli strings as matrices. A file's were multiplied by 1, which turns −0 into 0.
    """
    if (strings := strings_of(measurement)) is None:
        yield _digest(measurement, rows)
        return
    if strings.dim >= _LABELLED_DIM:
        yield _digest(measurement, rows, [np.array(strings.labels, "S")])
    if len(strings) * strings.dim**2 <= _MOST_ENTRIES:
        yield _digest(measurement, rows, map(pauli_matrix, strings.labels))
        yield _digest(measurement, rows, (1.0 * pauli_matrix(own) for own in strings.labels))


def _digest(
    measurement: Measurement, rows: np.ndarray, strings: Iterable[Any] | None = None
) -> str:
    """Users' folders hold this hash, so it must never change. `strings` stand for the operators."""
    parts = [measurement]
    if isinstance(measurement, Process):
        parts.append(measurement.measurement)
    layout = [getattr(part, name, None) for part in parts for name in ("labels", "choices")]
    names = ["inputs", "operators", "kets", "sites", "readout", "efficiency", "errors"]
    if strings is not None:
        names.remove("operators")
    arrays = jax.tree.leaves([getattr(part, name, None) for part in parts for name in names])

    # Then come the caveats' arrays as version 1 listed them: a process's calibration twice, and
    # without the last array if there is a background.
    caveats = parts[-1]._model.caveats
    extras = jax.tree.leaves([caveats.background, *(caveats.calibration for _ in parts)])
    arrays += extras if caveats.background is None else extras[:-1]

    if batches := [own.batch for own in marked_in(measurement._model)]:
        layout += [batches, rows.shape]  # these decide which counts go with which member
    digest = hashlib.sha256(json.dumps([type(measurement).__name__, *layout]).encode())
    for array in chain([measurement.settings], strings or (), arrays, [rows]):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _claim(folder: Path, identity: dict, options: dict, other_digests: Iterator[str]) -> None:
    """Start a study in the folder, or check that it holds this very study."""
    manifest, options = folder / "study.json", json.loads(json.dumps(options, default=float))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not manifest.exists() and not any(folder.glob("chunk-*.npz")):
            # Of calls that start together, one writes its manifest. All then read that one.
            with atomic_write(manifest, replace=False) as stream:
                stream.write(json.dumps(identity | {"options": options}, indent=1).encode())
        found = json.loads(manifest.read_text()) if manifest.exists() else None
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot use {folder} for a study ({error}). Choose a new folder."
        ) from None
    found = found if isinstance(found, dict) else {}
    differing = [name for name, value in identity.items() if found.get(name) != value]
    if "data" in differing and str(found.get("data")) in other_digests:
        differing.remove("data")
    stored = {"samples": None} | found.get("options", {})  # which earlier releases lack
    differing += [name for name, value in stored.items() if options.get(name) != value]
    if differing or bool(options) != bool(found["options"]):
        raise ValueError(
            f"{folder} holds another study: it differs in {', '.join(differing) or 'options'}. "
            "Repeat the original call, or choose a new folder."
        )
