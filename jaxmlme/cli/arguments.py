"""The command's flags."""

import argparse
from pathlib import Path

from .._version import __version__
from ..estimators.choice import NAMES
from ..io.data import CHOICES, Conventions

CONVENTIONS = {
    "bit_order": "outcome bits run in the same order as the setting's letters, or reversed",
    "handedness": "R = (H + iV)/sqrt 2, or with minus; also the quarter-wave plate's sign",
    "plate_order": "which wave plate the light meets first",
    "angle_unit": "unit of plate angles and phases, where the header does not say",
    "decimal": "the decimal mark, where the numbers do not show it",
    "phase_sign": "sign of the homodyne phase",
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxmlme",
        description="Exact maximum-likelihood-maximum-entropy state tomography.",
        epilog="Exit status: 0 done, 1 not converged, 2 bad input.",
    )
    top.add_argument("--version", action="version", version=f"jaxmlme {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    estimate = _command(commands, "estimate", "find the state, with its certificates")
    estimate.add_argument("--method", choices=NAMES, default="auto")
    estimate.add_argument("--out", type=Path, metavar="STATE.npy", help="write the density matrix")
    estimate.add_argument("--save", type=Path, metavar="FIT.npz", help="write the whole fit")
    estimate.add_argument("--table", type=Path, metavar="TABLE.csv", help="write one row per file")
    return top


def _command(commands: argparse._SubParsersAction, name: str, job: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
    command.add_argument("files", nargs="+", type=Path, metavar="FILE", help="counts")
    command.add_argument("--json", action="store_true", help="print one JSON object")
    group, defaults = command.add_argument_group("conventions of the file"), Conventions()
    for option, meaning in CONVENTIONS.items():
        choices = [choice for choice in CHOICES[option] if choice is not None]
        flag, default = "--" + option.replace("_", "-"), getattr(defaults, option)
        group.add_argument(flag, choices=choices, type=type(choices[0]), default=default, help=meaning)
    group.add_argument("--readout", type=Path, metavar="MATRIX.npy", help="P(read row | true column)")
    group.add_argument("--vacuum-variance", type=float, default=0.5, help="homodyne; default 0.5")
    group.add_argument("--efficiency", type=float, default=1.0, help="homodyne detection efficiency")
    group.add_argument("--cutoff", type=int, help="number of Fock levels")
    return command
