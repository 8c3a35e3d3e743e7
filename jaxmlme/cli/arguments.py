"""The command's flags."""

import argparse
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._version import __version__
from ..base.choices import CHOICES, GATES, METHODS, PLOTS, TARGETS

_MATRIX = "a .npy matrix, or a table of pauli,coefficient"
_TARGETS = f"{TARGETS}; generators such as XZ,ZX; for a process {GATES}; or a .npy file"
_WRITTEN = ("out", "save", "table", "hamiltonian", "report", "plot")
_OF_OUTPUT = ("files", "json", *_WRITTEN, "kind", "force")
CONVENTIONS = {
    "bit_order": "outcome bits run in the same order as the setting's letters, or reversed",
    "handedness": "R = (H + iV)/sqrt 2, or with minus; also the quarter-wave plate's sign",
    "plate_order": "which wave plate the light meets first",
    "angle_unit": "unit of plate angles and phases, where the header does not say",
    "decimal": "the decimal mark, where the numbers do not show it",
    "phase_sign": "sign of the homodyne phase",
}
_TOLERANCE = "how wrong the apparatus may be, such as 0.02 or 2%%; by default, from the misfit"
_PAIRS = "the certified negativity of these pairs of qubits; by default, of neighbours"
Adder = Callable[..., None]


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from ..native.library import library

        print(f"jaxmlme {__version__} ({library()})")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    description = "Exact maximum-likelihood-maximum-entropy state tomography."
    epilog = "Exit status: 0 done, 1 not converged, 2 bad input."
    top = argparse.ArgumentParser(prog="jaxmlme", description=description, epilog=epilog)
    _adder(top)("--version", "show the version and the path in use", action=_Version, nargs=0)
    commands = top.add_subparsers(dest="command", required=True)

    add = _command(commands, "estimate", "find the state, with its figures of merit")
    add("--target", f"best-bell, {_TARGETS}", "STATE", action="append", default=[])
    add("--up-to-phase", "give each qubit of a target its best phase", action="store_true")
    add("--figures", "figures with error bars, without a target", action="store_true")
    add(
        "--figure",
        "one for a sweep's table and plot, such as purity",
        "NAME",
        action="append",
        default=[],
    )
    add("--samples", "for the error bars; default 200, or 20 if large", type=_samples)
    add("--plot", "write a .pdf, .svg or .png", "FILE.pdf", type=_picture)
    add("--kind", f"of plot: {', '.join(PLOTS)}; for a sweep, a figure such as fidelity", "KIND")
    add("--method", "default auto", choices=METHODS, default="auto")
    add("--trace-samples", "for the means of 15 to 22 qubits, such as 16", "K", type=_samples)
    add("--hamiltonian", "of a table of Pauli means, with its errors", "H.csv", type=Path)
    add("--out", "write the density matrix", "STATE.npy", type=Path)
    add("--save", "write the whole fit", "FIT.npz", type=Path)
    add("--table", "write CSV, or LaTeX to a .tex", "TABLE.csv", type=Path)
    add("--report", "write a page with plots", "PAGE.html", type=Path)
    add("--force", "let an output replace any file but an input", action="store_true")
    add("--confidence", "default 0.95", type=_confidence, default=0.95)
    add("--tolerance", _TOLERANCE, type=_tolerance)
    add("--pairs", _PAIRS, "0-1,5-9", nargs="*", action=_Pairs)

    add = _claim(commands, "bounds", "bound fidelities and means, assuming nothing unmeasured")
    add("--pauli", "such as XX, the first qubit leftmost", "STRING", action="append", default=[])
    add("--observable", _MATRIX, "FILE", action="append", default=[])
    add("--figure", "such as purity, entropy or negativity", action="append", default=[])
    add("--dims", "subsystems, such as 3,3; default qubits", type=_integers)
    add("--simultaneous", "one level for all the intervals together", action="store_true")

    add = _claim(commands, "verify", "certify entanglement; by default, search for a witness")
    add("--witness", _MATRIX, "FILE", action="append", default=[])
    add("--dims", "subsystems, such as 2,3; default qubits", type=_integers)
    add("--cut", "any (default), every, genuine, or one side: 0,2", type=_cut, default="any")
    add("--pairs", _PAIRS, "0-1,5-9", nargs="*", action=_Pairs)
    add("--plot", "the map of --pairs", "FILE.pdf", type=_picture)
    add("--table", "the table of --pairs", "TABLE.csv", type=Path)
    add("--force", "let an output replace any file", action="store_true")

    _command(commands, "inspect", "say how a file is read, without fitting")
    return top


def _adder(group: Any) -> Adder:
    """A function that adds a flag to the group, from its name, its help and its placeholder."""

    def add(flag: str, meaning: str, placeholder: str = "", **options: Any) -> None:
        if placeholder:
            options["metavar"] = placeholder
        group.add_argument(flag, help=meaning, **options)

    return add


def is_sweep(args: argparse.Namespace) -> bool:
    """Whether there may be several states."""
    return len(args.files) > 1 or args.by is not None


def options_of(args: argparse.Namespace) -> str:
    """The flags that differ from their defaults and can change a result."""
    defaults = vars(parser().parse_args([args.command, "FILE"]))
    words = []
    for name, value in vars(args).items():
        if value != defaults[name] and name not in _OF_OUTPUT:
            for own in value if isinstance(value, list) else [value]:
                mark = "=" if name == "column" else ","
                text = getattr(own, "name", own)  # of a path
                if isinstance(own, tuple):
                    text = mark.join(map(str, own))
                flag = "--" + name.replace("_", "-")
                words.append(flag if own is True else f"{flag} {text}")
    return " ".join(words)


def _claim(commands: argparse._SubParsersAction, name: str, job: str) -> Adder:
    add = _command(commands, name, job)
    add("--target", _TARGETS, "STATE", action="append", default=[])
    add("--confidence", "default 0.95; none for the ML set", type=_confidence, default=0.95)
    add("--tolerance", _TOLERANCE, type=_tolerance)
    add("--solver", "for the ML set; default jax", choices=("jax", "clarabel"), default="jax")
    return add


class _Pairs(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, words: Any, option_string: Any = None) -> None:
        qubits = re.split(r"[-,:;\s()]+", " ".join(words).strip("() ")) if words else []
        if len(qubits) % 2 or not all(map(str.isdecimal, qubits)):
            parser.error("--pairs takes a list such as 0-1,5-9, or nothing. Put it after the file.")
        namespace.pairs = [(int(a), int(b)) for a, b in zip(qubits[::2], qubits[1::2])]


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


def _command(commands: argparse._SubParsersAction, name: str, job: str) -> Adder:
    """Add a command with the flags that say how to read a file."""
    command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
    add = _adder(command)
    add("files", "counts", "FILE", nargs="+", type=Path)
    add("--json", "print one JSON object", action="store_true")
    add("--qubits", "only these, such as 3,4, from 0", type=_integers)

    add = _adder(command.add_argument_group("columns of the file"))
    add("--by", "one state for each value of this column", "TITLE")
    add("--column", "such as Anzahl=count", "TITLE=ROLE", type=_role, action="append", default=[])
    add("--ignore", "leave it out", "TITLE", action="append", default=[])
    add("--inputs", "Bloch vectors, as input,x,y,z", "FILE", type=Path)
    add("--lossy", "a gate's loss may depend on its input", action="store_true", default=None)
    add("--options", "any option of jm.load", "LAB.toml", type=Path)
    add("--sheet", "the sheet of a workbook")
    add("--window", "turn singles into accidentals", "NS", type=float)
    add("--register", "of Qiskit's keys, from 0 at the right", type=int)

    add = _adder(command.add_argument_group("conventions of the file"))
    for option, meaning in CONVENTIONS.items():
        choices = [choice for choice in CHOICES[option] if choice is not None]
        add("--" + option.replace("_", "-"), meaning, choices=choices, type=type(choices[0]))
    add("--bases", "what Qiskit's m_idx 0, 1 and 2 measure; default ZXY", "ZXY")
    add("--calibration-order", "Qiskit's measurement_indices, such as 1,0", type=_integers)
    add("--readout", "P(read row | true column), or counts", "MATRIX.npy", type=Path)
    add("--vacuum-variance", "of a quadrature; default 0.5", type=float)
    add("--efficiency", "homodyne; or of each qubit's two detectors: 1,0.8,1,0.9", type=_efficiency)
    add("--cutoff", "number of Fock levels", type=int)
    return _adder(command)
