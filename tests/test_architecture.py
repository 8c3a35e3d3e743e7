"""The table in docs/architecture.md is the rule: imports point down it."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from jaxmlme.measurements.protocol import MeasurementProtocol

from jaxmlme.estimators.protocol import Method

ROOT = Path(__file__).parents[1]
FILES = [path for path in (ROOT / "jaxmlme").rglob("*.py") if path.parent.name != "jaxmlme"]
FILES = [path for path in FILES if path != ROOT / "jaxmlme/readers/__init__.py"]
FILES += (ROOT / "jaxmlme").glob("[a-z]*.py")


def floors():
    rows = re.findall(r"(?m)^\| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text())
    return {
        name.strip("/").replace("/", "."): depth
        for depth, row in enumerate(rows)
        for name in re.findall("`(.*?)`", row)
    }


FLOORS = floors()


def room(module):
    return max((name for name in FLOORS if f"{module}.".startswith(f"{name}.")), key=len)


def module_of(path):
    return ".".join(path.relative_to(ROOT / "jaxmlme").with_suffix("").parts)


def imports(path):
    """The package's own modules that a file imports, even late or for their types alone."""
    tree = ast.parse(path.read_text())
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{name.name}".removeprefix("jaxmlme.") for name in node.names)


def test_imports_point_down_the_table():
    pairs = {(room(module_of(path)), room(name)) for path in FILES for name in imports(path)}
    assert ("cli", "readers.load") in pairs
    assert not [(a, b) for a, b in pairs if a != b and FLOORS[b] <= FLOORS[a]]


def test_no_module_imports_itself_by_way_of_others():
    names = {module_of(path).removesuffix(".__init__"): path for path in FILES}

    def owner(name):
        return name if name in names else owner(name.rpartition(".")[0]) if name else ""

    graph = {name: set(map(owner, imports(path))) for name, path in names.items()}
    assert "text.fits" in graph["estimators.result"]
    TopologicalSorter(graph).prepare()  # raises on a circle


def test_no_folder_is_crowded():
    assert max(Counter(path.parent for path in FILES if path.stem != "__init__").values()) <= 12


def test_other_objects_are_used_through_the_two_protocols_only():
    allowed = {"_replace", "_asdict", "_fields"}  # of named tuples
    allowed |= {"_executable", "_unloaded_executable"}  # of JAX, to find calls back into Python
    for protocol in (Method, MeasurementProtocol):
        allowed |= {*vars(protocol), *protocol.__annotations__}
    used = {
        node.attr
        for path in FILES
        if "measurements" not in path.parts
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match("_[a-z]", node.attr)
        and ast.unparse(node.value) not in ("self", "argparse")
    }
    assert "_forward" in used and not used - allowed
