"""Counts in dictionaries: JSON by setting, and Qiskit Experiments data."""

import json
import numbers
import re
from collections.abc import Mapping
from typing import Any

from .data import Conventions, Data
from .pauli_tables import Tally, pauli_data

QISKIT_BASES = "ZXY"


class _Object(dict[str, Any]):
    """A JSON object that remembers repeated keys, whose counts add up."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        raise ValueError(f"Line {error.lineno} is not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise ValueError("The JSON is nested too deeply. Give counts per setting.") from None


def _items(mapping: Any, where: str) -> list[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise ValueError(
            f"{where} is not a dictionary. Give counts per setting, such as "
            '{"ZZ": {"00": 480, "11": 520}}.'
        )
    return mapping.pairs if isinstance(mapping, _Object) else list(mapping.items())


def _count(value: Any, where: str) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not number or not 0 <= value < 1e300:
        raise ValueError(f"{where}: the count is {str(value)[:40]}. Give a number, at least 0.")
    return float(value)


def read_counts(document: Any, conventions: Conventions) -> Data:
    """{setting: {outcome: count}}, {setting: [count, ...]}, or records with those three keys."""
    if isinstance(document, Mapping) and isinstance(document.get("counts"), Mapping | list):
        document = document["counts"]
    if isinstance(document, list):
        settings = [_record(record, i) for i, record in enumerate(document)]
    else:
        settings = _items(document, "The data")
    tallies = []
    for setting, counts in settings:
        where = f"Setting {str(setting)[:40]!r}"
        if isinstance(counts, list) and len(counts) == 2 ** min(len(str(setting)), 30):
            counts = dict(enumerate(counts))
        for outcome, count in _items(counts, where):
            bits = format(outcome, "b") if isinstance(outcome, numbers.Integral) else outcome
            bits = "".join(map(str, bits)) if isinstance(bits, tuple) else str(bits)
            tallies.append(Tally(where, str(setting), bits, _count(count, where)))
    return pauli_data(tallies, conventions, "counts per setting")


def _record(record: Any, index: int) -> tuple[Any, Any]:
    fields = {str(key).lower(): value for key, value in _items(record, f"Record {index}")}
    setting = fields.get("setting", fields.get("basis", ""))
    if "outcome" in fields:
        return setting, {str(fields["outcome"]): fields.get("count", fields.get("counts"))}
    return setting, fields.get("counts")


def is_qiskit_experiment(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else None
    metadata = first.get("metadata") if isinstance(first, Mapping) else None
    return isinstance(metadata, Mapping) and "m_idx" in metadata


def read_qiskit_experiment(entries: list[Any], conventions: Conventions) -> Data:
    """`ExperimentData.data()`. Qubit 0 becomes the first Kronecker factor, unlike in Qiskit."""
    if conventions.bit_order != "same":
        raise ValueError("Qiskit Experiments data fix their own bit order. Leave `bit_order` out.")
    tallies = []
    for index, entry in enumerate(entries):
        where = f"Entry {index}"
        try:
            metadata = entry["metadata"]
            if metadata.get("cond_clbits") or metadata.get("p_idx"):
                raise ValueError(f"{where} is conditional or process tomography. Use the fitter.")
            label = "".join(dict(enumerate(QISKIT_BASES))[i] for i in metadata["m_idx"])
            clbits = metadata["clbits"]
            for key, count in _items(entry["counts"], where):
                if re.fullmatch("0x[0-9a-f]+", key):
                    key = format(int(key, 16), "b").zfill(min(max(clbits) + 1, 4096))
                bits = "".join(key.replace(" ", "")[-1 - clbit] for clbit in clbits)
                if len(bits) != len(label) or min(clbits) < 0:
                    raise IndexError("clbits")
                tallies.append(Tally(where, label, bits, _count(count, where)))
        except (KeyError, TypeError, IndexError, AttributeError) as error:
            raise ValueError(
                f"{where} is malformed ({error}). It needs `counts`, and `metadata` with "
                "matching `clbits` and Pauli `m_idx`."
            ) from None
    data = pauli_data(tallies, conventions, "Qiskit Experiments data")
    order = "qubit 0 is the first Kronecker factor, the reverse of Qiskit's matrices"
    return Data(data.measurement, data.counts, data.dims, (data.notes[0], order, *data.notes[2:]))
