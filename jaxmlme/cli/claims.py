"""`jaxmlme bounds` and `jaxmlme verify`: for a state, for a record of shots, and for its pairs."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..base.text import rounded_down, status_rows
from ..certify import results
from ..certify.bounds import bounds, fidelity_bounds
from ..certify.entanglement import verify_entanglement
from ..certify.wide_shots import is_stabiliser
from ..estimators.estimate import estimate
from ..measurements.cost import require_matrices
from ..measurements.data import Data
from ..measurements.shots import pair_problems
from ..physics.measures import negativity
from ..physics.names import average_gate_fidelity
from ..physics.paulis import named_pauli
from ..physics.states import biseparable_fidelity
from ..plot.data import pair_map
from ..report.page import write_figure
from ..report.record import Record, TableForm, fields_of
from ..report.summary import data_warnings
from ..report.targets import as_generators
from .arguments import is_sweep
from .inputs import read_matrix, target_of

_LEVEL = ("confidence", "tolerance", "tolerance_stated", "by_setting")
_INTERVAL = ("lower", "upper", *_LEVEL)
_VERDICT = ("entangled", "witness", "value", "negativity", "cuts", "cut_values", "claim")
_APPARATUS = ("break_even", "least_tolerance", "fragile")
_BAR = 20  # characters, for the largest negativity of 1/2
_OF_PAIR = ("negativity", "lower", "entangled", "break_even", "tolerance", "misfit", "converged")
_PAIR_COLUMNS = ("file", "first", "second", *_OF_PAIR, "format_version")
PAIRS_TABLE = TableForm(_PAIR_COLUMNS, "utf-8", ("pair", "negativity", "at least"))


def bounds_command(_: str, data: Data, args: Namespace) -> Record:
    require_matrices(data.model.operators)
    model, targets = data.model, [target_of(name, data, args) for name in args.target]
    asked: list[tuple[str, Any]] = [(target.title(0), target.candidates[0]) for target in targets]
    asked += [(f"mean of {label.upper()}", named_pauli(label, model.dim)) for label in args.pauli]
    asked += [(f"mean of {name}", read_matrix(name, model.dim)) for name in args.observable]
    asked += [(name.replace("_", " "), name) for name in args.figure]
    if not asked:
        raise ValueError("Say what to bound, with --target, --pauli, --observable or --figure.")
    names, observables = zip(*asked)
    dims = args.dims or (data.dims if len(data.dims or ()) > 1 else None)
    options = _level(args) | {"simultaneous": args.simultaneous, "solver": args.solver}
    found = jax.device_get(bounds(*data.problem, list(observables), dims=dims, **options))

    intervals = zip(names, found.lower, found.upper)
    lines = [results.interval_sentence(*own, results.level_phrase(found)) for own in intervals]
    for target, lower in zip(targets, found.lower):
        lines.append(target.entanglement_finding(replace(found, lower=lower), model, args.dims))
    fields = fields_of(found, *_INTERVAL, "simultaneous") | {"observables": names}
    if targets and (dim := model.system.gate_dim):
        lower, upper = average_gate_fidelity(np.array([found.lower, found.upper]), dim)
        lower, upper = lower[: len(targets)], upper[: len(targets)]
        fields["average_gate_fidelity"] = {"lower": lower, "upper": upper}
        for name, *ends in zip(args.target, lower, upper):
            lines.append(
                results.interval_sentence(
                    f"average gate fidelity to {name}",
                    ends[0],
                    ends[1],
                    results.level_phrase(found),
                )
            )
    return _record(
        data,
        found,
        [*lines, _scope(found, args), results.tolerance_sentence(found)],
        fields,
    )


def _scope(found: results.Bounds, args: Namespace) -> str:
    if is_sweep(args) and found.confidence is not None and found.simultaneous:
        return "The level holds for each state on its own, and for all its statements together."
    return results.scope_sentence(found)


def verify_command(_: str, data: Data, args: Namespace) -> Record:
    require_matrices(data.model.operators)
    dim = data.model.dim
    dims = data.model.system.subsystems_for_verdict(dim, args.dims).dims
    projectors = [target_of(name, data, args).candidates[0] for name in args.target]
    given = [biseparable_fidelity(own, dims) * np.eye(dim) - own for own in projectors]
    given += [read_matrix(name, dim) for name in args.witness]
    options = _level(args) | {"cut": args.cut, "solver": args.solver}
    witnesses = np.array(given) if given else None
    verdict = verify_entanglement(*data.problem, args.dims, witnesses=witnesses, **options)

    said = results.findings(verdict)
    if said["for a paper"]:
        said["for a paper"] = f"For a paper: {said['for a paper']}"
    lines = [results.headline(verdict, verdict.entangled, verdict.claim), *said.values()]
    lines.append(f"Subsystems: {' x '.join(map(str, dims))}.")
    fields = fields_of(verdict, *_VERDICT, *_APPARATUS, *_LEVEL)
    fields |= {"dims": dims, "sentence": results.paper_sentence(verdict) or None}
    return _record(data, verdict, lines, fields)


def needs_no_state(args: Namespace) -> bool:
    """Whether all that is asked can be read off the shots or the means."""
    if args.command not in ("bounds", "verify") or args.confidence is None:
        return False
    others = any(getattr(args, flag, None) for flag in ("witness", "observable", "figure", "dims"))
    stabilisers = all(is_stabiliser(as_generators(name)) for name in args.target)
    return bool(args.target or getattr(args, "pauli", None)) and stabilisers and not others


def shots_command(_: str, data: Data, args: Namespace) -> Record:
    """`bounds` or `verify` with no state: from a record's shots, or from means of any width."""
    strings, verifying = getattr(args, "pauli", []), args.command == "verify"
    together = verifying or args.simultaneous
    level = _level(args, len(args.target) + len(strings) if together else 1)
    names = [f"fidelity to {name[:40]}" for name in args.target]
    names += [f"mean of {string.upper()}" for string in strings]
    found = [fidelity_bounds(*data.problem, as_generators(name), **level) for name in args.target]
    found += [bounds(*data.problem, string, **level) for string in strings]

    lines = [
        results.interval_sentence(n, b.lower, b.upper, results.level_phrase(b))
        for n, b in zip(names, found)
    ]
    lines += map(results.missing_sentence, found)
    fields = fields_of(found[0], *_INTERVAL) | {"observables": names}
    fields["missing"] = [name for own in found for name in own.missing]
    if not verifying or len(found) > 1:
        fields |= {end: [getattr(own, end) for own in found] for end in ("lower", "upper")}
    best = max(found, key=lambda own: bool(own.entangled))
    if not verifying:
        lines += [results.entanglement_sentence(best), results.tolerance_sentence(best)]
        return _record(data, best, lines, fields)
    words, sentence = (
        results.entangled_words(best.parts),
        results.fidelity_paper_sentence(best, args.confidence),
    )
    fields |= {"entangled": best.entangled, "claim": words, "sentence": sentence or None}
    first = results.headline(replace(best, confidence=args.confidence), best.entangled, words)
    last = f"For a paper: {sentence}" if sentence else results.tolerance_sentence(best)
    return _record(data, best, [first, *lines, last], fields)


def pairs_command(_: str, data: Data, args: Namespace) -> Record:
    """The negativity of each pair of qubits, and what the counts prove of it."""
    qubits, pairs, problems = pair_problems(*data.problem, args.pairs)
    level, parts = _level(args, max(len(pairs), 1)), []
    for problem in problems:
        fit, verdict = estimate(*problem), verify_entanglement(*problem, **level)
        least = bounds(*problem, "negativity", **level).lower
        part = verdict, negativity(fit, (2, 2)), least, fit.misfit, fit.converged
        parts.append(jax.device_get(part))
    verdicts, values, least, misfit, converged = jax.tree.map(lambda *a: np.concatenate(a), *parts)
    least, unknown = least * verdicts.entangled, np.full(len(pairs), np.nan)
    apparatus = [unknown if a is None else a for a in (verdicts.break_even, verdicts.tolerance)]
    columns = values, least, verdicts.entangled, *apparatus, misfit, converged
    rows = [dict(zip(_OF_PAIR, row)) for row in zip(*(column.tolist() for column in columns))]

    cells, lines = [], [f"{'pair':<9} negativity  at least  map"]
    for (first, second), row in zip(pairs, rows):
        name = f"{first}-{second}"
        value, lower = f"{row['negativity']:.3f}", rounded_down(row["lower"], 3)
        cells.append([name, value, lower])
        bar = "".ljust(math.ceil(2 * _BAR * row["lower"]), "#").ljust(_BAR, ".")
        marks = ["misfit" if row["misfit"] else "", "" if row["converged"] else "NOT CONVERGED"]
        lines.append(" ".join([f"{name:<9} {value:<11} {lower:<9} {bar}", *filter(None, marks)]))
    notes = [results.tally_sentence(verdicts, "pairs", args.confidence)]
    if args.confidence is not None:
        source = "the most that a pair's misfit shows" if args.tolerance is None else "as stated"
        percent = rounded_down(100 * verdicts.tolerance.max(), 3)
        notes.append(f"The tolerance is {percent}%, {source}.")
    notes.append(results.assumption_sentence(verdicts))
    warnings = list(dict.fromkeys([*data.caveats.warnings, *results.doubts_of(verdicts)]))
    if args.plot:
        write_figure(args.plot, pair_map(qubits, pairs, least, " ".join(notes + warnings).strip()))
    fields: dict[str, Any] = {"pairs": [{"qubits": pair} | row for pair, row in zip(pairs, rows)]}
    fields |= {"confidence": args.confidence, "assumptions": verdicts.assumptions}
    fields["guaranteed"] = None if args.confidence is None else bool(np.all(verdicts.guaranteed))
    shared = {name: fields[name] for name in ("confidence", "guaranteed")}
    shared |= {"assumptions": "; ".join(verdicts.assumptions), "warnings": " ".join(warnings)}
    record = _closed(data, lines + notes, fields, warnings, converged.all())
    table = [{"first": a, "second": b} | row | shared for (a, b), row in zip(pairs, rows)]
    return record._replace(rows=table, paper_rows=cells, paper_notes=notes + warnings)


def _level(args: Namespace, claims: int = 1) -> dict[str, Any]:
    """The level and the tolerance for each of several claims that share the risk."""
    confidence = args.confidence
    if confidence is not None and claims > 1:
        confidence = 1 - (1 - confidence) / claims
    return {"confidence": confidence, "tolerance": args.tolerance}


def _record(data: Data, claim: results.Claim, lines: list[str], fields: dict[str, Any]) -> Record:
    lines.append(results.assumption_sentence(claim))
    if not claim.converged:
        lines.append(dict(status_rows(claim))["status"])
    warnings = list(
        dict.fromkeys(results.doubts_of(claim) + data_warnings(data, bool(claim.misfit)))
    )
    fields |= {"guaranteed": claim.guaranteed, "assumptions": claim.assumptions}
    return _closed(data, lines, fields, warnings, claim.converged)


def _closed(
    data: Data, lines: list[str], fields: dict[str, Any], warnings: list[str], converged: Any
) -> Record:
    """A record that ends with its warnings, and with how the file was read."""
    closing = [f"Warning: {warning}" for warning in warnings]
    closing.append(f"Read as: {'; '.join(data.notes)}.")
    fields |= {"warnings": warnings, "conventions": data.notes}
    return Record(fields, lines + closing, int(not converged))
