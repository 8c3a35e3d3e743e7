"""`jaxmlme bounds` and `jaxmlme verify`."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from ..certify.bounds import bounds
from ..certify.entanglement import verify_entanglement
from ..certify.level import MARGIN
from ..physics.gates import average_gate_fidelity
from ..physics.names import named_pauli
from ..physics.subsystems import as_dims, biseparable_fidelity
from ..readers.data import Data
from ..report.summary import data_warnings
from ..text import claims as words
from ..text.claims import down, level_phrase, up
from ..text.tables import status_rows
from . import observables
from .answer import Answer, record_of


def bounds_command(source: str, data: Data, args: Namespace) -> Answer:
    dim, sides = data.measurement.dim, data.measurement._sides
    kind = "fidelity" if sides is None else "process fidelity"
    asked = [(f"{kind} to {name}", observables.target(name, data, args)) for name in args.target]
    asked += [(f"mean of {label.upper()}", named_pauli(label, dim)) for label in args.pauli]
    asked += [(f"mean of {name}", observables.matrix(name, dim)) for name in args.observable]
    asked += [(name.replace("_", " "), name) for name in args.figure]
    if not asked:
        raise ValueError("Say what to bound, with --target, --pauli, --observable or --figure.")
    dims = args.dims or (data.dims if len(data.dims or ()) > 1 else None)
    names, operators = zip(*asked)
    result = bounds(
        data.measurement,
        data.counts,
        list(operators),
        dims=dims,
        confidence=args.confidence,
        tolerance=args.tolerance,
        simultaneous=args.simultaneous,
        solver=args.solver,
    )
    result = jax.device_get(result)
    lines = [
        f"The {name} is between {down(low)} and {up(high)} {level_phrase(result)}."
        for name, low, high in zip(names, result.lower, result.upper)
    ]
    for projector, low in zip(operators[: len(args.target)], result.lower):
        most = biseparable_fidelity(projector, dims) if dims and sides is None else 1.0
        if low > most + MARGIN and not words.doubts_of(result):
            lines.append(words.fidelity_sentence(most, len(dims or ())))
    record: dict[str, Any] = {"observables": names}
    if sides and sides.d_in == sides.d_out and args.target and not data.measurement._lossy:
        lower, upper = (
            average_gate_fidelity(np.asarray(end)[: len(args.target)], sides.d_in)
            for end in (result.lower, result.upper)
        )
        record |= {"average_gate_fidelity": {"lower": lower, "upper": upper}}
        lines += [
            f"So the average gate fidelity to {name} is between {down(low)} and {up(high)}."
            for name, low, high in zip(args.target, lower, upper)
        ]
    lines += [words.scope_sentence(result), words.tolerance_sentence(result)]
    fields = ("lower", "upper", "confidence", "tolerance", "tolerance_stated", "simultaneous")
    record = record_of(result, *fields, "by_setting") | record
    return claim_answer(source, data, result, lines, record)


def verify_command(source: str, data: Data, args: Namespace) -> Answer:
    dim, sides = data.measurement.dim, data.measurement._sides
    dims = args.dims or (data.dims if sides is None else sides[:2])
    if dims is None and dim.bit_count() == 1 and not data.measurement._truncated:
        dims = (2,) * (dim.bit_length() - 1)
    if dims is None or len(dims) < 2:
        raise ValueError("Entanglement needs two or more subsystems. List them, as in --dims 2,3.")
    given = [_fidelity_witness(observables.target(name, data, args), dims) for name in args.target]
    given += [observables.matrix(name, dim) for name in args.witness]
    verdict = verify_entanglement(
        data.measurement,
        data.counts,
        dims,
        confidence=args.confidence,
        cut=args.cut,
        witnesses=np.array(given) if given else None,
        tolerance=args.tolerance,
        solver=args.solver,
    )
    sentence = words.paper_sentence(verdict)
    lines = [
        words.headline(verdict),
        f"For a paper: {sentence}" * bool(sentence),
        words.caution_sentence(verdict),
        f"The witness has a mean of at most {up(verdict.value)}{words.allowance_phrase(verdict)}.",
    ]
    if float(verdict.negativity) > 0:
        lines.append(f"The negativity is at least {down(verdict.negativity)}.")
    lines.append(words.advice_sentence(verdict))
    fields = ("entangled", "witness", "value", "negativity", "cuts", "cut_values", "confidence")
    apparatus = ("break_even", "least_tolerance", "fragile", "tolerance", "tolerance_stated")
    record = record_of(verdict, *fields, "claim", *apparatus, "by_setting")
    record |= {"dims": dims, "sentence": words.conditional_sentence(verdict) or None}
    lines.append(f"Subsystems: {' x '.join(map(str, dims))}.")
    return claim_answer(source, data, verdict, lines, record)


def _fidelity_witness(projector: np.ndarray, dims: Any) -> np.ndarray:
    most = biseparable_fidelity(projector, as_dims(dims, len(projector)))
    return most * np.eye(len(projector)) - projector


def claim_answer(
    source: str, data: Data, result: Any, lines: list[str], record: dict[str, Any]
) -> Answer:
    rows = words.basis_rows(result) + status_rows(result, "")
    rows += [("warning", warning) for warning in data_warnings(data, bool(result.misfit))]
    warnings = list(dict.fromkeys(text for name, text in rows if name == "warning"))
    notes = [text for name, text in rows if text and name != "warning"]
    notes += [f"Warning: {warning}" for warning in warnings]
    record |= {"guaranteed": result.guaranteed, "assumptions": result.assumptions}
    record |= {"warnings": warnings}
    text = "\n  ".join([source, *filter(None, lines), *notes, f"Read as: {'; '.join(data.notes)}."])
    return Answer(text, record | {"conventions": data.notes}, int(not result.converged))
