"""Refuse, before any work starts, every output that would destroy something."""

import zipfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.choices import PLOTS
from ..physics.figures import FIGURES
from ..plot.canvas import require_matplotlib
from ..readers.formats.kwiat import companions
from ..readers.table.models.channels import LISTING
from ..report.hamiltonian import HAMILTONIAN_TABLE
from ..report.page import MARK
from ..report.record import LATEX_MARK
from ..storage.fits import FORMAT
from .arguments import is_sweep
from .inputs import options_in

_WORKBOOKS = (".xlsx", ".xls", ".ods")  # a spreadsheet refuses CSV under these endings
_OF_ESTIMATE = ("fidelity", "average_gate_fidelity", "diamond_distance", *FIGURES)
_HEAD = 4096  # bytes that show what kind of output a file is
_PDF_TAIL = 2**20  # a PDF has its mark near the end
_LARGEST_STATE = 2**33  # bytes of a density matrix of 14 qubits, with room to spare


def _head(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.read(_HEAD)


def _is_state(path: Path) -> bool:
    """Whether a file holds complex matrices of unit trace. A .npy file has no room for a mark."""
    if not _head(path).startswith(b"\x93NUMPY") or path.stat().st_size > _LARGEST_STATE:
        return False
    rho = np.load(path, mmap_mode="r", allow_pickle=False)
    square = rho.ndim >= 2 and rho.shape[-1] == rho.shape[-2] and rho.dtype == complex
    return square and np.allclose(np.trace(rho, axis1=-2, axis2=-1), 1)


def _is_fit(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive, archive.open("format.npy") as member:
        bounded = archive.getinfo("format.npy").compress_type <= zipfile.ZIP_DEFLATED
        return bounded and FORMAT.encode("utf-32-le") in member.read(_HEAD)


def _is_table(path: Path) -> bool:
    header = _head(path).decode("utf-8-sig", errors="replace").splitlines()[0].split(",")
    ours = header[:3] in (["file", "dim", "counts"], ["file", "first", "second"])
    return (ours and "format_version" in header) or header[0].startswith(LATEX_MARK.split(",")[0])


def _is_hamiltonian(path: Path) -> bool:
    starts = ",".join(HAMILTONIAN_TABLE.columns), LATEX_MARK.split(",")[0]
    return _head(path).decode("utf-8-sig", errors="replace").startswith(starts)


def _is_report(path: Path) -> bool:
    return b'<meta name="jaxmlme-report-version"' in _head(path)


def _is_plot(path: Path) -> bool:
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - _PDF_TAIL))
        return MARK.encode() in _head(path) + stream.read()


class _Kind(NamedTuple):
    name: str
    recognise: Callable[[Path], bool]
    one_input: bool


OUTPUTS = {
    "out": _Kind("density matrix", _is_state, True),
    "save": _Kind("saved fit", _is_fit, True),
    "report": _Kind("report", _is_report, False),
    "plot": _Kind("plot", _is_plot, False),
    "table": _Kind("table of results", _is_table, False),
    "hamiltonian": _Kind("Hamiltonian", _is_hamiltonian, False),
}


def check_outputs(args: Namespace) -> None:
    known = _OF_ESTIMATE if args.command == "estimate" else tuple(FIGURES)
    for name in getattr(args, "figure", ()):
        if name not in known and not (name.startswith("fidelity_") and args.command == "estimate"):
            raise ValueError(f"--figure {name} is unknown. Choose among {', '.join(known)}.")
    taken = list(_inputs(args))
    for flag, kind in OUTPUTS.items():
        if (path := getattr(args, flag, None)) is None:
            continue
        if any(_same(path, other) for other in taken):
            raise ValueError(f"--{flag} {path} is an input or another output. Choose a new name.")
        if path.is_dir() or not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise ValueError(f"Cannot write {path}. Choose a file in a folder that exists.")
        if not (args.force or _is_replaceable(path, kind)):
            raise ValueError(
                f"--{flag} would overwrite {path}, which is not an earlier {kind.name}. Nothing "
                f"was written. Put a new name straight after --{flag}, or add --force."
            )
        if flag in ("table", "hamiltonian") and path.suffix.lower() in _WORKBOOKS:
            raise ValueError(f"--{flag} writes CSV or LaTeX, and no workbook. Use {path.stem}.csv.")
        if kind.one_input and len(args.files) > 1:
            raise ValueError(f"--{flag} takes one input file. Use --table or --json for several.")
        taken.append(path)
    if getattr(args, "pairs", None) is not None:
        _check_pairs(args)
    elif args.command == "estimate":
        _check_pictures(args)
    elif getattr(args, "plot", None) or getattr(args, "table", None):
        raise ValueError("Here --plot and --table show pairs. Add --pairs, or use `estimate`.")


def _check_pairs(args: Namespace) -> None:
    flags = "target", "witness", "qubits", "dims", "out", "save", "report", "kind", "figures"
    for flag in filter(lambda flag: getattr(args, flag, None), (*flags, "hamiltonian")):
        raise ValueError(f"--{flag} does not go with --pairs. Take one pair with --qubits.")
    if (args.plot or args.table) and (args.by or len(args.files) > 1):
        raise ValueError("The map and the table of --pairs are for one state. Give one file.")


def _check_pictures(args: Namespace) -> None:
    if args.kind and args.kind not in (kinds := (*PLOTS, *_OF_ESTIMATE)):
        raise ValueError(f"--kind {args.kind} is unknown. Choose among {', '.join(kinds)}.")
    if args.kind and not args.plot:
        raise ValueError("--kind says what to plot. Add --plot FILE.pdf.")
    if args.kind and (args.kind in PLOTS) == is_sweep(args):
        remedy = "Add --by or more files, or choose a picture such as bars"
        if is_sweep(args):
            remedy = "Choose a figure, such as fidelity"
        raise ValueError(f"A sweep plots a figure of merit, and one state a picture. {remedy}.")
    if args.kind == "difference" and not args.target:
        raise ValueError("--kind difference needs a gate to compare with. Add --target.")
    if args.up_to_phase and not args.target:
        raise ValueError("--up-to-phase needs a target. Add --target.")
    if args.plot or args.report:
        require_matplotlib()


def _inputs(args: Namespace) -> Iterator[Path]:
    """Every file that the command may read."""
    for path in args.files:
        yield from (path, *filter(Path.exists, [*companions(path), path.parent / LISTING]))
    for flag in ("target", "observable", "witness"):
        yield from map(Path, getattr(args, flag, ()))
    yield from filter(None, (args.readout, args.inputs, args.options))
    if args.options:
        yield from (own for own in options_in(args.options).values() if isinstance(own, Path))


def _same(first: Path, second: Path) -> bool:
    """Whether two paths name one file, as links and file systems that ignore case allow."""
    try:
        return first.samefile(second)
    except OSError:
        return first.resolve() == second.resolve()


def _is_replaceable(path: Path, kind: _Kind) -> bool:
    try:
        return not path.exists() or not path.stat().st_size or kind.recognise(path)
    except Exception:  # whatever cannot be read as an output is not one
        return False
