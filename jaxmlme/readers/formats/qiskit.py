"""What Qiskit saves: the data of an experiment, and the dictionary of a `Result`."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...measurements.data import Data
from ...measurements.outcomes import parse_outcome
from ..data import Conventions
from ..table.pipeline import read_table
from .dictionaries import cell, items, table_of

_USUAL_BASES = "ZXY"  # of m_idx 0, 1 and 2
_BASES_UNSTATED = (
    "These data do not name their bases, so m_idx 0, 1 and 2 are taken as Z, X and Y, as in "
    "Qiskit's default PauliMeasurementBasis. Confirm that with bases='ZXY', or give your own."
)
_SAME_ORDER = (
    "the calibration has its qubits in the order of the measured bits; if you gave Qiskit "
    "`measurement_indices`, pass them as `calibration_order`"
)
_FOUR, _SIX = ["0", "1", "+", "+i"], ["0", "1", "+", "-", "+i", "-i"]  # its two bases of inputs
_MOST_BITS = 4096
_ORDER = "qubit 0 is the first Kronecker factor, the reverse of Qiskit's matrices"


def is_experiment(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else None
    metadata = first.get("metadata") if isinstance(first, Mapping) else None
    return isinstance(metadata, Mapping) and bool({"m_idx", "composite_metadata"} & set(metadata))


def is_result(document: Any) -> bool:
    results = document.get("results") if isinstance(document, Mapping) else None
    first = results[0] if isinstance(results, list) and results else None
    return isinstance(first, Mapping) and isinstance(first.get("data"), Mapping)


@contextmanager
def _needs(number: int, what: str) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"Entry {number} is malformed ({error}). It needs {what}.") from None


def _binary(key: str, width: int) -> str:
    """All the bits of a key, which may have more than `width`."""
    if key.startswith("0x"):
        return parse_outcome(key, min(max(width, int(key, 16).bit_length()), _MOST_BITS))
    return key.replace(" ", "")


def read_experiment(entries: list[Any], conventions: Conventions) -> Data:
    """`ExperimentData.data()`."""
    if conventions.bit_order != "same":
        raise ValueError("Qiskit Experiments data fix their own bit order. Leave `bit_order` out.")
    bases = str(conventions.use("bases") or _USUAL_BASES).upper()
    if set(bases) - set("XYZ"):
        raise ValueError(f"`bases` is {bases!r}. Give X, Y or Z for each m_idx, as in 'ZXY'.")
    letters = dict(enumerate(bases))
    records, calibration, assumptions = [], [], []
    needed = "`counts`, and `metadata` with matching `clbits` and Pauli `m_idx`"
    with _needs(0, needed):
        described = [_own_metadata(entry["metadata"]) for entry in entries]
        most = max((i for own in described for i in own.get("p_idx") or ()), default=0)
    preparations = dict(enumerate(_SIX if most >= len(_FOUR) else _FOUR))
    for number, (entry, metadata) in enumerate(zip(entries, described)):
        with _needs(number, needed):
            if "state_label" in metadata:
                results = items(entry["counts"], f"Entry {number}")
                calibration.append((metadata["state_label"], results))
                continue
            if metadata.get("cond_clbits"):
                raise ValueError(f"Entry {number} is conditional tomography. Use the fitter.")
            prepared = ",".join(preparations[i] for i in metadata.get("p_idx") or ())
            shared = {"input": prepared} if prepared else {}
            label, clbits = "".join(letters[i] for i in metadata["m_idx"]), metadata["clbits"]
            for key, count in items(entry["counts"], f"Entry {number}"):
                bits = "".join(_binary(key, max(clbits) + 1)[-1 - clbit] for clbit in clbits)
                if len(bits) != len(label) or min(clbits) < 0:
                    raise IndexError("clbits")
                records.append((number, shared | _row(label, bits, count)))
    conventions, kind = replace(conventions, folder=None), "Qiskit Experiments data"
    if calibration and conventions.readout is None:
        with _needs(0, "a `state_label` with one bit for each qubit"):
            readout = _readout_counts(calibration)
        order = conventions.use("calibration_order")
        if order is None:
            order, assumptions = range(len(readout)), [_SAME_ORDER] if len(readout) > 1 else []
        if np.ndim(order) != 1 or not set(order) <= set(range(len(readout))):
            raise ValueError(
                f"`calibration_order` is {order}. For each measured bit, give its place among the "
                f"{len(readout)} calibrated qubits, from 0."
            )
        conventions = replace(conventions, readout=readout[list(order)])
        kind += f", with its readout calibration in the order {list(order)}"
    kind += f", where m_idx counts through the bases {', '.join(bases)}"
    if any(own.get("p_idx") for own in described):
        kind += f", with the inputs {', '.join(preparations.values())} on each qubit"
    data = _named(read_table(table_of(records), conventions), kind)
    cautions = () if conventions.bases else (_BASES_UNSTATED,)
    return replace(data, cautions=cautions).noting(assumptions=tuple(assumptions))


def _own_metadata(metadata: Mapping[str, Any]) -> Mapping[str, Any]:
    """An experiment with readout mitigation is a batch of two."""
    parts = metadata.get("composite_metadata")
    if parts is not None and len(parts) != 1:
        raise ValueError("These experiments ran in parallel. Save the data of one child alone.")
    return metadata if parts is None else _own_metadata(parts[0])


def _readout_counts(circuits: list[tuple[str, list[tuple[str, int]]]]) -> np.ndarray:
    """For each qubit, how often each prepared bit (column) was read as each bit (row)."""
    qubits = len(circuits[0][0])
    counts = np.zeros((qubits, 2, 2))
    for label, results in circuits:
        for key, count in results:
            read = [int(bit) for bit in _binary(key, qubits)[::-1][:qubits]]
            true = [int(bit) for bit in label[::-1][:qubits]]
            counts[range(qubits), read, true] += count
    return counts


def read_result(document: Mapping[str, Any], conventions: Conventions) -> Data:
    """`Result.to_dict()`. Each circuit's name or metadata gives its setting."""
    records, experiment = [], []
    for number, result in enumerate(document["results"]):
        with _needs(number, "`data` with `counts`, and a `header` with `memory_slots`"):
            header, counts = result["header"], result["data"]["counts"]
            metadata = header.get("metadata") or {}
            if is_experiment([{"metadata": metadata}]):
                experiment.append({"counts": counts, "metadata": metadata})
                continue
            label, width = _setting(number, header["name"], metadata), header["memory_slots"]
            sizes = [size for _, size in header.get("creg_sizes") or [("c", width)]]
            for key, count in items(counts, f"Entry {number}"):
                bits = _binary(key, width)
                registers: list[str] = []
                for size in sizes:
                    bits, registers = bits[:-size], [bits[-size:], *registers]
                outcome = " ".join(filter(None, [bits, *registers]))
                records.append((number, _row(label, outcome, count)))
    if experiment and records:
        raise ValueError("Only some of the circuits belong to a tomography experiment. Split them.")
    conventions.use("bit_order")  # Qiskit's, whether or not the user says so
    if experiment:
        return read_experiment(experiment, replace(conventions, bit_order="same"))
    data = read_table(table_of(records), replace(conventions, bit_order="reversed"))
    return _named(data, "Qiskit result, with each circuit's setting written qubit 0 first")


def _setting(number: int, name: str, metadata: Mapping[str, Any]) -> str:
    for key, value in metadata.items():
        if key.lower() in ("setting", "basis", "bases", "pauli"):
            return cell(value)
    words = re.findall(r"(?<![A-Za-z])(?:[IXYZ]+|[xyz]+)(?![A-Za-z])", name)
    if len(words) != 1 and not (words and all(len(word) == 1 for word in words)):
        raise ValueError(
            f"Entry {number}: the circuit {name[:40]!r} does not say its setting. Name each "
            "circuit for it, as in 'XZ' with qubit 0 first, or use jm.interop.from_counts."
        )
    return "".join(words)


def _named(data: Data, kind: str) -> Data:
    kept = [note for note in data.notes if not note.startswith(("table of", "first", "columns"))]
    return replace(data, notes=(kind, _ORDER, *kept))


def _row(setting: str, outcome: str, count: Any) -> dict[str, str]:
    return {"setting": setting, "outcome": outcome, "count": cell(count)}
