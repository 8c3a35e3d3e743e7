"""The text and JSON formats of the Kwiat group's Quantum-Tomography."""

import ast
import re
import tomllib
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...base.checks import require_host_memory
from ...files.cells import DELIMITERS, text_rows
from ...files.source import MIB, decode, read_bytes, require_size
from ...measurements.counted import product_kets, with_background
from ...measurements.data import Data
from ...measurements.povm import POVM, Projectors
from ..data import Conventions
from .entries import account_for_entries

_MAX_ASSIGNMENTS = 4 * MIB
_MAX_QUBITS = 8
# Keys are in lower case. Those of the fit are no part of the model.
_MODEL_KEYS = """tomo_input intensity nqubits ndetectors crosstalk efficiency window
doaccidentalcorrection n_qubits n_detectors_per_qubit measurement_states data coincidence_window
relative_efficiency do_accidental_correction basis counts integration_time relative_intensity
detectors_used"""
_FIT_KEYS = """method beta rhostart bellstate doerrorestimation usederivative dodriftcorrection ftol
xtol gtol maxfev n_measurements_per_qubit do_drift_correction"""
_KNOWN_KEYS = frozenset(f"{_MODEL_KEYS} {_FIT_KEYS}".split())


class _Records(NamedTuple):
    """One entry for each count."""

    kets: Complex[np.ndarray, "m n 2"]  # the projector that it belongs to
    port: Int[np.ndarray, " m"]  # one bit per qubit, 1 for the reflected detector
    counts: Float[np.ndarray, " m"]
    gains: Float[np.ndarray, " m"]  # intensity times efficiency
    singles: Float[np.ndarray, "m n"]
    windows: Float[np.ndarray, " m"]  # ns
    times: Float[np.ndarray, " m"]  # s


def is_assignments(text: str) -> bool:
    return re.search(r"(?im)^[ \t]*(tomo_input\s*=|conf\s*\[|conf\.\w+\s*=)", text) is not None


def companions(path: Path) -> list[Path]:
    """The configuration files that may go with a file of data, text before TOML."""
    twins = [("data", "conf"), ("Data", "Conf"), ("DATA", "CONF"), ("Data", "Config")]
    names = [path.name.replace(*twin) for twin in twins]
    names += [f"{path.stem}_conf.txt", "conf.txt", "pythonConf.txt", "Config_web.txt"]
    names += [f"{path.stem}.toml", "conf.toml"]
    return [path.parent / name for name in names if name != path.name]


def read_text(text: str, path: Path, conventions: Conventions) -> Data:
    values = _assignments(text)
    if "tomo_input" not in values:
        raise ValueError("This is a configuration without `tomo_input`. Pass the data file.")
    notes = ["Kwiat text format"]
    if "nqubits" not in values:
        for beside in companions(path):
            if beside.suffix != ".toml" and beside.is_file():
                values = _assignments(decode(read_bytes(beside))) | values
                notes.append(f"configuration from {beside.name}")
                break
        else:
            notes.append("no configuration file found, so no corrections")
    return _from_rows(values, notes + _other_keys(values, conventions))


def _lowered(entries: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in entries.items()}


def _other_keys(entries: dict[str, Any], conventions: Conventions) -> list[str]:
    other = {key: value for key, value in entries.items() if key not in _KNOWN_KEYS}
    return account_for_entries(other, conventions.roles())


def _is_unset(value: Any) -> bool:
    """That package writes a bare integer, such as 0 or −1, for "none"."""
    return value is None or isinstance(value, int)


def read_bare_rows(text: str, conventions: Conventions) -> Data | None:
    """`tomo_input` as a table with no header. Complex entries tell it from any other table."""
    if not re.search(r"\d[ij]\b", text[:4096]):
        return None
    for mark in DELIMITERS[:3]:
        try:
            rows = [[_complex(cell) for cell in row.cells] for row in text_rows(text, mark)]
        except ValueError:
            continue
        notes = ["rows of Kwiat's tomo_input", *_other_keys({}, conventions)]
        return _from_rows({"tomo_input": rows}, notes)
    return None


def _assignments(text: str) -> dict[str, Any]:
    """Read `name`, `conf['name']` or `conf.name` = literal. Nothing is executed."""
    require_size(len(text), _MAX_ASSIGNMENTS, "This Kwiat text file")
    try:
        statements = ast.parse(re.sub(r"(?m)^[ \t]+", "", text)).body
    except (SyntaxError, RecursionError, MemoryError) as error:
        line = getattr(error, "lineno", None) or 1
        raise ValueError(f"Line {line} is not an assignment. Check its brackets.") from None
    values = {}
    for statement in statements:
        match statement:
            case ast.Import():
                continue
            case ast.Assign(
                [
                    ast.Name(name)
                    | ast.Subscript(ast.Name("conf"), ast.Constant(str(name)))
                    | ast.Attribute(ast.Name("conf"), name)
                ],
                value,
            ):
                match value:
                    case ast.Call(ast.Attribute(attr="array") | ast.Name("array"), [inner]):
                        value = inner
                    case ast.Name("yes" | "no" as word):  # that package exports these unquoted
                        value = ast.Constant(word)
                try:
                    values[name.lower()] = ast.literal_eval(value)
                    continue
                except (ValueError, TypeError, RecursionError):
                    pass
        raise ValueError(
            f"Line {statement.lineno} does not assign a plain value. Write out the numbers."
        )
    return values


def _complex(value: Any) -> complex:
    return complex(value.replace(" ", "").replace("i", "j") if isinstance(value, str) else value)


def _array(value: Any, name: str, *, real: bool = True) -> np.ndarray:
    try:
        array = np.vectorize(_complex, otypes=[complex])(np.array(value, object))
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"`{name}` is not a regular array of numbers. Check its rows.") from None
    if not np.isfinite(array).all() or real and (array.imag.any() or (array.real < 0).any()):
        raise ValueError(f"`{name}` has a negative, complex or infinite entry. Correct it.")
    return array.real if real else array


def _per(value: Any, name: str, count: int) -> Float[np.ndarray, " count"]:
    array = _array(value, name).ravel()
    if array.size not in (1, count):
        raise ValueError(f"`{name}` has {array.size} entries. Give one, or {count}.")
    return np.broadcast_to(array, count)


def _bits(ports: Int[np.ndarray, " m"], qubits: int) -> Int[np.ndarray, "m n"]:
    return ports[:, None] >> np.arange(qubits)[::-1] & 1


def _flip(kets: np.ndarray, flips: np.ndarray) -> np.ndarray:
    """Swap each marked ket for the one orthogonal to it."""
    return np.where(flips[..., None], kets[..., ::-1].conj() * [-1, 1], kets)


def _singles_columns(qubits: int, detectors: int) -> Int[np.ndarray, "2 n"]:
    """Of each port and qubit. The last two run T, T, R, R, and earlier qubits follow, backwards."""
    if detectors == 1 or qubits == 1:
        return np.arange(2 * qubits).reshape(2, qubits)
    earlier = 2 * np.arange(qubits - 1, 1, -1)
    return np.array([[*earlier, 0, 1], [*(earlier + 1), 2, 3]], int)


def _from_rows(values: dict[str, Any], notes: list[str]) -> Data:
    rows = _array(values["tomo_input"], "tomo_input", real=False)
    layouts = [
        (n, detectors)
        for n in range(1, _MAX_QUBITS + 1)
        for detectors in (1, 2)
        if rows.shape[1:] == (1 + detectors * n + detectors**n + 2 * n,)
        and (values.get("nqubits", n), values.get("ndetectors", detectors)) == (n, detectors)
    ]
    if not layouts:
        raise ValueError(
            f"`tomo_input` has shape {rows.shape}, which does not fit NQubits and NDetectors. "
            f"A row has the time, singles, counts and amplitudes of at most {_MAX_QUBITS} qubits."
        )
    (n, detectors), each = layouts[0], layouts[0][1] ** layouts[0][0]
    times, singles, counts = np.split(_array(rows[:, : -2 * n], "tomo_input"), [1, -each], axis=1)
    row, port = np.divmod(np.arange(len(rows) * each), each)
    reflected = _bits(port, n)
    ideal = detectors == 1 or _is_unset(values.get("efficiency"))
    efficiency = 1 if ideal else values["efficiency"]
    windows = _array(values.get("window", 0), "Window").ravel()
    kets = _flip(rows[row, -2 * n :].reshape(-1, n, 2), reflected)
    intensities = _per(values.get("intensity", 1), "intensity", len(rows))[row]
    gains = intensities * _per(efficiency, "Efficiency", each)[port]
    singles = singles[row[:, None], _singles_columns(n, detectors)[reflected, np.arange(n)]]
    windows = _per(windows if detectors == 2 else windows[:1], "Window", each)[port]
    records = _Records(kets, port, counts.ravel(), gains, singles, windows, times[row, 0])
    return _assemble(records, values.get("crosstalk"), values.get("doaccidentalcorrection"), notes)


def read_json(document: dict[str, Any], path: Path | None, conventions: Conventions) -> Data:
    document = _lowered(document)
    try:
        records = _json_records(document)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(
            f"A Kwiat JSON field is missing or malformed ({error}). Each record needs `basis`, "
            "with names from `measurement_states`, and `counts`."
        ) from None
    entries = {key: value for record in document["data"] for key, value in record.items()}
    notes = ["Kwiat JSON format", *_other_keys(document | entries, conventions)]
    accidentals = document.get("do_accidental_correction")
    for beside in companions(path) if path else ():
        if beside.suffix == ".toml" and beside.is_file():
            try:
                options = tomllib.loads(decode(read_bytes(beside)))
            except tomllib.TOMLDecodeError as error:
                raise ValueError(f"{beside.name} is not valid TOML: {error}.") from None
            accidentals = _lowered(options).get("do_accidental_correction", accidentals)
            notes.append(f"configuration from {beside.name}")
            break
    return _assemble(records, document.get("crosstalk"), accidentals, notes)


def _json_records(document: dict[str, Any]) -> _Records:
    n, data, states = document["n_qubits"], document["data"], document["measurement_states"]
    kets = _array([[states[name] for name in r["basis"]] for r in data], "basis", real=False)
    counts = _array([record["counts"] for record in data], "counts")
    if kets.shape[1:] != (n, 2) or n > _MAX_QUBITS:
        raise ValueError(
            f"Each `basis` must name one qubit state for each of {n} qubits, at most 8."
        )
    two = document.get("n_detectors_per_qubit", 1) == 2
    used = np.array([record["detectors_used"] if two else range(n) for record in data])
    if used.shape != (len(data), n) or (used < 0).any() or (used >= 2 * n).any():
        raise ValueError(f"`detectors_used` must list {n} detectors, from 0 to {2 * n - 1}.")
    used = np.take_along_axis(used, np.argsort(used % n, axis=1), axis=1)
    port = (used // n) @ 2 ** np.arange(n)[::-1]

    def by_detectors(name: str, default: float) -> Float[np.ndarray, " m"]:
        value = _array(document.get(name, default), name)
        if value.shape == (2 * n,) * n:
            return value[tuple(used.T)]
        return _per(value, name, 2**n)[port]

    intensities = _array([r.get("relative_intensity", 1) for r in data], "relative_intensity")
    gains = intensities * (by_detectors("relative_efficiency", 1) if two else 1)
    windows = by_detectors("coincidence_window", 0)
    times = _array([record.get("integration_time", 1) for record in data], "integration_time")
    return _Records(kets, port, counts[:, -1], gains, counts[:, :n], windows, times)


def _crosstalk(value: Any, qubits: int) -> Float[np.ndarray, "d d"] | None:
    """Rows rescaled to sum to 1, or None where there is no crosstalk."""
    matrix = _array(1 if _is_unset(value) else value, "crosstalk")
    if matrix.shape == (qubits, 2, 2):
        matrix = reduce(np.kron, matrix)
    if matrix.size == 1 or np.array_equal(matrix, np.eye(len(matrix))):
        return None
    if matrix.shape != (2**qubits,) * 2 or not matrix.sum(axis=1).all():
        raise ValueError(
            f"The crosstalk has shape {matrix.shape}. Give a {2**qubits} x {2**qubits} matrix "
            "with no empty row, or one 2 x 2 matrix per qubit."
        )
    return matrix / matrix.sum(axis=1, keepdims=True)


def _assemble(records: _Records, crosstalk: Any, accidentals_flag: Any, notes: list[str]) -> Data:
    count, n, _ = records.kets.shape
    if not np.abs(records.kets).sum(axis=2).all():
        raise ValueError("A qubit's two amplitudes are both zero. Give the ket that was detected.")
    notes.append("first qubit leftmost, kets as written, scaled by intensity and efficiency")
    if np.ptp(records.times):
        notes.append("times differ, but in this format only the intensity scales the signal")
    mixing = _crosstalk(crosstalk, n)
    background = np.zeros(count)
    if n > 1 and records.windows.any():
        if str(accidentals_flag).lower() not in ("1", "yes", "true", "t", "y"):
            notes.append("singles are left out, as the configuration does not turn accidentals on")
        elif not records.times.all() or records.singles.shape[1] != n:
            raise ValueError("Accidentals need every time and singles count. Fill them in.")
        else:
            share = (1e-9 * records.windows / records.times) ** (n - 1)
            background = records.singles.prod(axis=1) * share
    if mixing is None and not background.any():
        kets = product_kets(records.kets) * np.sqrt(records.gains)[:, None]
        return Data(Projectors(kets), records.counts, (2,) * n, notes, letters="HV")

    require_host_memory(128 * count * 4**n, "These operators", "Drop crosstalk and accidentals")
    operators = np.zeros((count, 2**n, 2**n), complex)
    weights = (np.eye(2**n) if mixing is None else mixing)[records.port] * records.gains[:, None]
    for port in range(2**n):
        kets = product_kets(_flip(records.kets, _bits(records.port ^ port, n)))
        operators += np.einsum("j,ja,jb->jab", weights[:, port], kets, kets.conj())
    if mixing is not None:
        notes.append("crosstalk is in the operators")
    data = Data(POVM(operators), records.counts, (2,) * n, notes, letters="HV")
    return with_background(data, background if background.any() else None)
