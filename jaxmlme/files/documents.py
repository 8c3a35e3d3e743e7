"""Dictionaries and lists from JSON, or as Python prints them."""

import ast
import json
from contextlib import suppress
from typing import Any

_LONGEST_PRINTED = 2**22  # characters, as a syntax tree takes a hundred times as much memory
_WRAPPERS = ("Counter", "OrderedDict", "array", "int32", "int64", "float64", "str_")


class Pairs(dict[str, Any]):
    """A JSON object that remembers repeated keys, whose counts add up."""

    def __init__(self, pairs: list[tuple[Any, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=Pairs)
    except json.JSONDecodeError as error:
        lines = text.strip().split("\n")
        records = len(lines) > 1 and all(line.strip()[:1] in "{" for line in lines)
        if error.msg == "Extra data" and records:
            return [parse_json(line) for line in lines if line.strip()]  # one record to a line
        with suppress(SyntaxError, TypeError, ValueError, RecursionError, MemoryError):
            if len(text) <= _LONGEST_PRINTED and "'" in text:
                return _literal(ast.parse(text.strip(), mode="eval").body)
        raise ValueError(f"Line {error.lineno} is not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise ValueError("The JSON is nested too deeply. Give counts per setting.") from None


def _literal(node: ast.expr | None) -> Any:
    """What Python prints for dictionaries, lists and numbers. Nothing is evaluated."""
    match node:
        case ast.Dict(keys, values):
            return Pairs([(_literal(key), _literal(value)) for key, value in zip(keys, values)])
        case ast.List(parts):
            return list(map(_literal, parts))
        case ast.Call(ast.Name(name) | ast.Attribute(_, name), [inner], []) if name in _WRAPPERS:
            return _literal(inner)
        case ast.Constant() | ast.UnaryOp() | ast.Tuple():
            return ast.literal_eval(node)
    raise ValueError


def is_json(text: str) -> bool:
    start = "".join(text[:1000].split())
    return start.startswith(("{", "[{", "[[", "[]", "Counter({"))
