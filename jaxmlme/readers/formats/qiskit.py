"""What Qiskit saves: the data of an experiment, and the dictionary of a `Result`."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..data import Conventions, Data
from ..table.pipeline import read_table
from .dictionaries import cell, items, table_of

BASES = dict(enumerate("ZXY"))
_PREPARATIONS = dict(enumerate(["0", "1", "+", "+i"]))
_MOST_BITS = 4096
_ORDER = "qubit 0 is the first Kronecker factor, the reverse of Qiskit's matrices"


def is_experiment(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else None
    metadata = first.get("metadata") if isinstance(first, Mapping) else None
    return isinstance(metadata, Mapping) and "m_idx" in metadata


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
    if re.fullmatch("0x[0-9a-f]+", key):
        return format(int(key, 16), "b").zfill(min(width, _MOST_BITS))
    return key.replace(" ", "")


def read_experiment(entries: list[Any], conventions: Conventions) -> Data:
    """`ExperimentData.data()`."""
    if conventions.bit_order != "same":
        raise ValueError("Qiskit Experiments data fix their own bit order. Leave `bit_order` out.")
    records = []
    for number, entry in enumerate(entries):
        with _needs(number, "`counts`, and `metadata` with matching `clbits` and Pauli `m_idx`"):
            metadata = entry["metadata"]
            if metadata.get("cond_clbits"):
                raise ValueError(f"Entry {number} is conditional tomography. Use the fitter.")
            prepared = ",".join(_PREPARATIONS[i] for i in metadata.get("p_idx") or ())
            shared = {"input": prepared} if prepared else {}
            label, clbits = "".join(BASES[i] for i in metadata["m_idx"]), metadata["clbits"]
            for key, count in items(entry["counts"], f"Entry {number}"):
                bits = "".join(_binary(key, max(clbits) + 1)[-1 - clbit] for clbit in clbits)
                if len(bits) != len(label) or min(clbits) < 0:
                    raise IndexError("clbits")
                records.append(
                    (number, shared | {"setting": label, "outcome": bits, "count": cell(count)})
                )
    conventions = replace(conventions, folder=None)
    return _named(read_table(table_of(records), conventions), "Qiskit Experiments data")


def read_result(document: Mapping[str, Any], conventions: Conventions) -> Data:
    """`Result.to_dict()`. Each circuit's name or metadata gives its setting."""
    records, experiment = [], []
    for number, result in enumerate(document["results"]):
        with _needs(number, "`data` with `counts`, and a `header` with `memory_slots`"):
            header, counts = result["header"], result["data"]["counts"]
            metadata = header.get("metadata") or {}
            if "m_idx" in metadata:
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
                records.append(
                    (number, {"setting": label, "outcome": outcome, "count": cell(count)})
                )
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
    first = int(data.measurement._sides is not None)  # the note on the inputs stays
    kept = [
        *data.notes[:first],
        *(n for n in data.notes[first + 2 :] if not n.startswith("columns")),
    ]
    return replace(data, notes=(kind, _ORDER, *kept))
