"""The command's flags."""

import argparse
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._version import __version__
from ..base.choices import CERTIFIED, CHOICES, FIGURES, GATES, METHODS, PLOTS, TARGETS

_MATRIX = "a .npy matrix, or a table of pauli,coefficient"
_TARGETS = f"{TARGETS}; generators such as XZ,ZX; for a process {GATES}; or a .npy file"
_OF_OUTPUT = ("files", "json", "out", "save", "table", "report", "plot", "kind", "force")
CONVENTIONS = {
    "bit_order": "outcome bits run in the same order as the setting's letters, or reversed",
    "handedness": "R = (H + iV)/sqrt 2, or with minus; also the quarter-wave plate's sign",
    "plate_order": "which wave plate the light meets first",
    "angle_unit": "unit of plate angles and phases, where the header does not say",
    "decimal": "the decimal mark, where the numbers do not show it",
    "phase_sign": "sign of the homodyne phase",
}


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from ..native.library import library

        print(f"jaxmlme {__version__} ({library()})")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxmlme",
        description="Exact maximum-likelihood-maximum-entropy state tomography.",
        epilog="Exit status: 0 done, 1 not converged, 2 bad input.",
    )
    top.add_argument(
        "--version", action=_Version, nargs=0, help="show the version and the path in use"
    )
    commands = top.add_subparsers(dest="command", required=True)

    estimate = _command(commands, "estimate", "find the state, with its figures of merit")
    _repeatable(estimate, "--target", "STATE", f"best-bell, {_TARGETS}")
    estimate.add_argument(
        "--up-to-phase", action="store_true", help="give each qubit of a target its best phase"
    )
    estimate.add_argument(
        "--figures", action="store_true", help="figures with error bars, without a target"
    )
    estimate.add_argument(
        "--samples", type=_samples, help="for the error bars; default 200, or 20 if large"
    )
    estimate.add_argument(
        "--plot", type=_picture, metavar="FILE.pdf", help="write a .pdf, .svg or .png"
    )
    estimate.add_argument(
        "--kind",
        choices=PLOTS + FIGURES,
        metavar="KIND",
        help=f"of plot: {', '.join(PLOTS)}; with --by, {', '.join(FIGURES)}",
    )
    estimate.add_argument("--method", choices=METHODS, default="auto")
    estimate.add_argument("--out", type=Path, metavar="STATE.npy", help="write the density matrix")
    estimate.add_argument("--save", type=Path, metavar="FIT.npz", help="write the whole fit")
    estimate.add_argument("--table", type=Path, metavar="TABLE.csv", help="write a .csv or .tex")
    estimate.add_argument(
        "--report", type=Path, metavar="PAGE.html", help="write a page with plots"
    )
    estimate.add_argument(
        "--force", action="store_true", help="let an output replace any file but an input"
    )
    estimate.add_argument("--confidence", type=_confidence, default=0.95, help="default 0.95")
    _tolerance_flag(estimate)
    _pairs_flag(estimate)

    bounds = _claim(commands, "bounds", "bound fidelities and means, assuming nothing unmeasured")
    _repeatable(bounds, "--pauli", "STRING", "such as XX, with the first qubit leftmost")
    _repeatable(bounds, "--observable", "FILE", _MATRIX)
    bounds.add_argument(
        "--figure", action="append", default=[], choices=CERTIFIED, help="a figure of merit"
    )
    bounds.add_argument("--dims", type=_integers, help="subsystems, such as 3,3; default qubits")
    bounds.add_argument(
        "--simultaneous", action="store_true", help="one level for all the intervals together"
    )

    verify = _claim(commands, "verify", "certify entanglement; by default, search for a witness")
    _repeatable(verify, "--witness", "FILE", _MATRIX)
    verify.add_argument("--dims", type=_integers, help="subsystems, such as 2,3; default qubits")
    verify.add_argument(
        "--cut",
        type=_cut,
        default="any",
        help="any (default), every, genuine, or one side, such as 0,2",
    )
    _pairs_flag(verify)
    verify.add_argument("--plot", type=_picture, metavar="FILE.pdf", help="the map of --pairs")
    verify.add_argument("--table", type=Path, metavar="TABLE.csv", help="the table of --pairs")
    verify.add_argument("--force", action="store_true", help="let an output replace any file")
    _command(commands, "inspect", "say how a file is read, without fitting")
    return top


def options_of(args: argparse.Namespace) -> str:
    """The flags that differ from their defaults and can change a result."""
    defaults = vars(parser().parse_args([args.command, "FILE"]))
    words = []
    for name, value in vars(args).items():
        if value != defaults[name] and name not in _OF_OUTPUT:
            for own in value if isinstance(value, list) else [value]:
                mark = "=" if name == "column" else ","
                text = (
                    mark.join(map(str, own))
                    if isinstance(own, tuple)
                    else getattr(own, "name", own)
                )
                words.append("--" + name.replace("_", "-") + f" {text}" * (own is not True))
    return " ".join(words)


def _claim(commands: argparse._SubParsersAction, name: str, job: str) -> argparse.ArgumentParser:
    command = _command(commands, name, job)
    _repeatable(command, "--target", "STATE", _TARGETS)
    command.add_argument(
        "--confidence", type=_confidence, default=0.95, help="default 0.95; none for the ML set"
    )
    _tolerance_flag(command)
    command.add_argument("--solver", choices=("jax", "clarabel"), default="jax")
    return command


def _tolerance_flag(command: argparse.ArgumentParser) -> None:
    meaning = "how wrong the apparatus may be, such as 0.02 or 2%%; by default, from the misfit"
    command.add_argument("--tolerance", type=_tolerance, help=meaning)


class _Pairs(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, *given: Any, **_: Any) -> None:  # type: ignore
        words = given[0]
        qubits = re.split(r"[-,:;\s()]+", " ".join(words).strip("() ")) if words else []
        if len(qubits) % 2 or not all(map(str.isdecimal, qubits)):
            parser.error("--pairs takes a list such as 0-1,5-9, or nothing. Put it after the file.")
        namespace.pairs = [(int(a), int(b)) for a, b in zip(qubits[::2], qubits[1::2])]


def _pairs_flag(command: argparse.ArgumentParser) -> None:
    meaning = "the certified negativity of these pairs of qubits; by default, of neighbours"
    command.add_argument("--pairs", nargs="*", action=_Pairs, metavar="0-1,5-9", help=meaning)


def _tolerance(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (share := float(text.removesuffix("%")) / (100 if "%" in text else 1)) <= 1:
            return share
    raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to 1. Write, say, 0.02 or 2%.")


def _samples(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 2.")
    return int(text)


def _picture(text: str) -> Path:
    if Path(text).suffix.lower() not in (".pdf", ".svg", ".png"):
        raise argparse.ArgumentTypeError(f"{text!r} does not end in .pdf, .svg or .png.")
    return Path(text)


def _repeatable(command: argparse.ArgumentParser, flag: str, metavar: str, meaning: str) -> None:
    command.add_argument(flag, action="append", default=[], metavar=metavar, help=meaning)


def _confidence(text: str) -> float | None:
    with suppress(ValueError):
        if text.lower() == "none" or 0 < float(text) < 1:
            return None if text.lower() == "none" else float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not between 0 and 1. Write, say, 0.95, or none.")


def _integers(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in text.replace("x", ",").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as 2,3.") from None


def _efficiency(text: str) -> float | tuple[float, ...]:
    try:
        return tuple(map(float, text.split(","))) if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, or a list of them.") from None


def _role(text: str) -> tuple[str, str]:
    title, _, role = text.rpartition("=")
    if not title:
        raise argparse.ArgumentTypeError(f"{text!r} is not TITLE=ROLE, such as Anzahl=count.")
    return title, role


def _cut(text: str) -> str | tuple[int, ...]:
    return text if text.isalpha() else _integers(text)


def _command(commands: argparse._SubParsersAction, name: str, job: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
    command.add_argument("files", nargs="+", type=Path, metavar="FILE", help="counts")
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument("--qubits", type=_integers, help="only these, such as 3,4, from 0")
    roles = command.add_argument_group("columns of the file")
    roles.add_argument("--by", metavar="TITLE", help="one state for each value of this column")
    roles.add_argument(
        "--column",
        action="append",
        default=[],
        type=_role,
        metavar="TITLE=ROLE",
        help="such as Anzahl=count",
    )
    roles.add_argument(
        "--ignore", action="append", default=[], metavar="TITLE", help="leave it out"
    )
    roles.add_argument("--inputs", type=Path, metavar="FILE", help="Bloch vectors, as input,x,y,z")
    roles.add_argument(
        "--lossy", action="store_true", default=None, help="a gate's loss may depend on its input"
    )
    roles.add_argument("--options", type=Path, metavar="LAB.toml", help="any option of jm.load")
    roles.add_argument("--sheet", help="the sheet of a workbook")
    roles.add_argument("--window", type=float, metavar="NS", help="turn singles into accidentals")
    roles.add_argument("--register", type=int, help="of Qiskit's keys, from 0 at the right")
    group = command.add_argument_group("conventions of the file")
    for option, meaning in CONVENTIONS.items():
        choices = [choice for choice in CHOICES[option] if choice is not None]
        flag = "--" + option.replace("_", "-")
        group.add_argument(flag, choices=choices, type=type(choices[0]), help=meaning)
    group.add_argument(
        "--readout", type=Path, metavar="MATRIX.npy", help="P(read row | true column), or counts"
    )
    group.add_argument("--vacuum-variance", type=float, help="of a quadrature; default 0.5")
    group.add_argument(
        "--efficiency",
        type=_efficiency,
        help="homodyne; or of each qubit's two detectors, as in 1,0.8,1,0.9",
    )
    group.add_argument("--cutoff", type=int, help="number of Fock levels")
    return command
