"""`jaxmlme bounds` and `jaxmlme verify` for a record of shots."""

from argparse import Namespace
from typing import Any

from ..certify.bounds import bounds, fidelity_bounds
from ..certify.interval import Bounds
from ..certify.wide import is_stabiliser
from ..readers.data import Data
from ..text import claims as words
from .answer import Answer, record_of
from .claims import claim_answer
from .observables import as_generators

_FIELDS = ("lower", "upper", "confidence", "tolerance", "tolerance_stated", "by_setting", "missing")


def needs_no_state(args: Namespace) -> bool:
    """Whether all that is asked can be read off the shots."""
    if args.command not in ("bounds", "verify") or args.confidence is None:
        return False
    others = any(getattr(args, flag, None) for flag in ("witness", "observable", "figure", "dims"))
    stabilisers = all(is_stabiliser(as_generators(name)) for name in args.target)
    return bool(args.target or getattr(args, "pauli", None)) and stabilisers and not others


def register_command(source: str, data: Data, args: Namespace) -> Answer:
    strings, verifying = getattr(args, "pauli", []), args.command == "verify"
    sharing = len(args.target) + len(strings) if verifying or args.simultaneous else 1
    level = args.confidence if sharing == 1 else 1 - (1 - args.confidence) / sharing
    terms: dict[str, Any] = {"confidence": level, "tolerance": args.tolerance}
    problem = data.measurement, data.counts
    names = [f"fidelity to {name[:40]}" for name in args.target]
    names += [f"mean of {string.upper()}" for string in strings]
    found = [fidelity_bounds(*problem, as_generators(name), **terms) for name in args.target]
    found += [bounds(*problem, string, **terms) for string in strings]
    lines = [
        f"The {name} is between {words.down(b.lower)} and {words.up(b.upper)} "
        f"{words.level_phrase(b)}."
        for name, b in zip(names, found)
    ]
    lines += [words.missing_sentence(own) for own in found if own.missing]
    record = record_of(found[0], *_FIELDS) | {"observables": names}
    record |= {"missing": [name for own in found for name in own.missing]}
    if not verifying or len(found) > 1:
        record |= {end: [getattr(own, end) for own in found] for end in ("lower", "upper")}
    best = max(found, key=lambda own: bool(own.entangled))
    if verifying:
        record |= {
            "entangled": best.entangled,
            "claim": _claim(best),
            "sentence": _sentence(best, args),
        }
        start = "Appears" if words.doubts_of(best) else "Certified"
        lines.insert(0, f"{start if best.entangled else 'Not certified'} {_claim(best)}.")
        lines += [f"For a paper: {record['sentence']}"] * bool(record["sentence"])
    elif best.entangled and not words.doubts_of(best):
        lines.append(words.fidelity_sentence(best.biseparable, best.parts))
    lines += [words.tolerance_sentence(best)] * (not record.get("sentence"))  # which includes it
    return claim_answer(source, data, best, lines, record)


def _claim(found: Bounds) -> str:
    return "genuinely multipartite entangled" if found.parts > 2 else "entangled"


def _sentence(found: Bounds, args: Namespace) -> str | None:
    if not found.entangled or words.doubts_of(found):
        return None
    return (
        f"The {found.parts} qubits are {_claim(found)} at {100 * args.confidence:.10g}% confidence"
        f", as their fidelity is at least {words.down(found.lower, 3)}. "
        f"{words.tolerance_sentence(found)} {words.assumption_sentence(found)}"
    ).strip()
