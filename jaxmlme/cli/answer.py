"""What a command has to say about one file."""

from typing import Any, NamedTuple

import numpy as np

from ..base.status import Status

JSON_VERSION = 1


class Answer(NamedTuple):
    text: str
    record: dict[str, Any]
    code: int  # the exit status
    result: object = None  # what the outputs are written from


def name_of(record: dict[str, Any]) -> str:
    """The file, and the member if it is a sweep."""
    return record["file"] + (f" ({record['by']} = {record['label']})" if "by" in record else "")


def record_of(result: Any, *names: str) -> dict[str, Any]:
    """The named fields of a result, and those that every result has."""
    record = {name: getattr(result, name) for name in (*names, "converged", "misfit")}
    return record | {"status": Status(int(result.status)).name.lower()}


def plain(value: Any) -> Any:
    """Strict JSON: complex arrays as {real, imag}, and null for NaN or infinity."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is None or isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"real": plain(array.real), "imag": plain(array.imag)}
    return np.where(np.isfinite(array), array.astype(object), None).tolist()  # type: ignore
