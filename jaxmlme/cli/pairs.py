"""`--pairs`: the state of each pair of a register, and its certified negativity."""

import csv
import io
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from ..base.files import atomic_write
from ..certify.bounds import bounds
from ..certify.entanglement import verify_entanglement
from ..estimators.estimate import estimate
from ..kernels import negativity
from ..plot.register import pair_map
from ..readers.data import Data
from ..registers.marginals import marginal
from ..registers.shots import as_shots
from ..report.pictures import write_figure
from ..text import claims as words
from .answer import Answer
from .latex import latex_table
from .tables import TABLE_VERSION, as_text

_BAR = 20  # characters, for the largest negativity of 1/2
_COLUMNS = ("negativity", "lower", "entangled", "break_even", "tolerance", "misfit", "converged")


def pairs_command(source: str, data: Data, args: Namespace) -> Answer:
    shots, counts = as_shots(data.measurement, data.counts)
    pairs = args.pairs or [(qubit, qubit + 1) for qubit in range(shots.qubits - 1)]
    level = args.confidence and 1 - (1 - args.confidence) / max(len(pairs), 1)
    terms = {"confidence": level, "tolerance": args.tolerance}
    parts, doubts = [], list(data.provenance.warnings)
    # Pairs with their own readout errors have their own operators, and so are no batch.
    for subset in [pairs] if shots.readout is None else pairs:
        problem = marginal(shots, counts, subset)
        fit, verdict = estimate(*problem), verify_entanglement(*problem, (2, 2), **terms)
        least = bounds(*problem, "negativity", **terms).lower
        own = negativity(fit, (2, 2)), least, verdict.entangled, verdict.break_even
        fields = *own, verdict.tolerance, fit.misfit, fit.converged
        parts.append([np.atleast_1d(np.nan if a is None else a) for a in jax.device_get(fields)])
        doubts += words.doubts_of(verdict)
    table = dict(zip(_COLUMNS, map(np.concatenate, zip(*parts))))
    table["lower"] = table["lower"] * table["entangled"]
    rows = [
        {"qubits": pair} | {k: table[k][i].item() for k in table} for i, pair in enumerate(pairs)
    ]
    if getattr(args, "table", None):
        _write_table(args, source, rows)
    if args.plot:
        write_figure(args.plot, pair_map(shots.qubits, pairs, table["lower"]))
    warnings = list(dict.fromkeys(doubts))
    record = {"pairs": rows, "confidence": args.confidence, "warnings": warnings}
    record |= {"assumptions": verdict.assumptions, "conventions": data.notes}
    lines = [source, *_lines(rows), *_notes(table, args, sound=not words.doubts_of(verdict))]
    lines += filter(None, [words.assumption_sentence(verdict)])
    lines += [
        *(f"Warning: {warning}" for warning in warnings),
        f"Read as: {'; '.join(data.notes)}.",
    ]
    return Answer("\n  ".join(lines), record, int(not table["converged"].all()))


def _lines(rows: list[dict[str, Any]]) -> list[str]:
    lines = [f"{'pair':<9} negativity  at least  map"]
    for row in rows:
        name, bar = "{}-{}".format(*row["qubits"]), "#" * int(np.ceil(2 * _BAR * row["lower"]))
        marks = " misfit" * row["misfit"] + " NOT CONVERGED" * (not row["converged"])
        least = words.down(row["lower"], 3)
        lines.append(f"{name:<9} {row['negativity']:<11.3f} {least:<9} {bar:.<{_BAR}}{marks}")
    return lines


def _notes(table: dict[str, np.ndarray], args: Namespace, *, sound: bool) -> list[str]:
    tally = f"{table['entangled'].sum()} of {len(table['lower'])} pairs"
    if args.confidence is None:
        return [f"{tally} are entangled over the ML set (valid for exact probabilities only)."]
    level = f"are certified entangled, at {100 * args.confidence:.10g}% confidence for all together"
    most = words.down(100 * table["tolerance"].max(), 3)
    source = "as stated" if args.tolerance is not None else "the most that a pair's misfit shows"
    return [
        f"{tally} {level if sound else 'appear entangled, with no guaranteed level'}.",
        f"The tolerance is {most}%, {source}.",
    ]


def _write_table(args: Namespace, source: str, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    if args.table.suffix.lower() == ".tex":
        cells = [
            ["{}-{}".format(*r["qubits"]), f"{r['negativity']:.3f}", words.down(r["lower"], 3)]
            for r in rows
        ]
        text.write(latex_table(["pair", "negativity", "at least"], cells, []))
    else:
        writer = csv.writer(text)
        writer.writerow(["file", "first", "second", *_COLUMNS, "format_version"])
        for row in rows:
            writer.writerow(
                [as_text(source), *row["qubits"], *map(row.get, _COLUMNS), TABLE_VERSION]
            )
    with atomic_write(args.table) as stream:
        stream.write(text.getvalue().encode(errors="replace"))
