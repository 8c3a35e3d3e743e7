"""The rules of docs/architecture.md: imports point down its table, and there is one model."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from jaxmlme.estimators.protocol import Method

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxmlme"
FILES = [p for p in PACKAGE.rglob("*.py") if p.parent != PACKAGE or not p.name.startswith("_")]
TREES = {path: ast.parse(path.read_text()) for path in FILES}
OUTSIDE = [path for path in FILES if path.parent.name != "measurements"]


def floors():
    rows = re.findall(r"(?m)^\| \d \| (`.*?) \|", (ROOT / "docs" / "architecture.md").read_text())
    return {
        name.strip("/"): depth
        for depth, row in enumerate(rows)
        for name in re.findall("`(.*?)`", row)
    }


def module_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


def imports(path):
    """The package's own modules that a file imports, even late or for their types alone."""
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(TREES[path]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{name.name}".removeprefix("jaxmlme.") for name in node.names)


def room(module):
    return module.partition(".")[0]


def nodes(kind, paths=FILES):
    return [node for path in paths for node in ast.walk(TREES[path]) if isinstance(node, kind)]


def test_imports_point_down_the_table():
    depths, needs = floors(), {}
    for path in FILES:
        own = room(module_of(path))
        needs.setdefault(own, set()).update({room(name) for name in imports(path)} - {own})
    assert "readers" in needs["cli"] and len(set(depths.values())) <= 8
    assert not [(a, b) for a in needs for b in needs[a] if depths[b] < depths[a]]
    TopologicalSorter(needs).prepare()  # raises on a circle within a floor


def test_no_module_imports_itself_by_way_of_others():
    names = {module_of(path): path for path in FILES}

    def owner(name):
        return name if name in names else owner(name.rpartition(".")[0]) if name else ""

    graph = {name: set(map(owner, imports(path))) for name, path in names.items()}
    assert "base.text" in graph["estimators.result"]
    TopologicalSorter(graph).prepare()


def test_a_measurement_is_used_through_its_model_alone():
    allowed = {"_model", *vars(Method), *Method.__annotations__}
    allowed |= {
        "_replace",
        "_asdict",
        "_fields",
        "_summary",
        "_tolerance_wording",
        "_threshold",
        "_test_of_fit",
        "_members",
    }  # of results
    allowed |= {"_repr_html_", "_executable", "_unloaded_executable"}  # of notebooks, and of JAX
    allowed |= {"_exit"}  # of a child process
    allowed |= {"_is_exact", "_rounded_outwards"}  # for a program in float32
    used = {
        node.attr
        for node in nodes(ast.Attribute, OUTSIDE)
        if re.match("_[a-z]", node.attr) and ast.unparse(node.value) not in ("self", "argparse")
    }
    assert "_model" in used and not used - allowed


def test_few_lines_ask_what_kind_a_measurement_is():
    inside = [path for path in FILES if path not in OUTSIDE] + [PACKAGE / "physics/systems.py"]
    kinds = "|".join(node.name for node in nodes(ast.ClassDef, inside))
    asks = re.compile(
        rf"(isinstance|type)\(.*[ (]({kinds})\b"
        r"|(?<!self)\.(complete|fast|sitewise|rotates|has_cells|fixes_totals)\b"
        r"|\.has_hamiltonian\b|strings_of\(|\b(if|not|and|or) [\w.]*operators\.strings\b"
        r"|\.(unit|noun|system\.shape)\)? (==|!=|is) "
        r"|\b(if|not|and|or) [\w.]*\.equalities\b"
    )
    lines = [line for p in OUTSIDE for line in p.read_text().splitlines() if asks.search(line)]
    assert 0 < len(lines) <= 30, "\n".join(lines)


def test_no_two_classes_share_a_name():
    names = Counter(node.name for node in nodes(ast.ClassDef) if not node.name.startswith("_"))
    assert not [name for name, count in names.items() if count > 1]


def test_no_text_or_list_is_multiplied_by_a_condition():
    def is_condition(node):
        is_call = isinstance(node, ast.Call) and ast.unparse(node.func) == "bool"
        is_negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
        return is_call or is_negation or isinstance(node, ast.Compare | ast.BoolOp)

    def is_sequence(node):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        return is_text or isinstance(node, ast.JoinedStr | ast.List | ast.Tuple)

    products = [node for node in nodes(ast.BinOp) if isinstance(node.op, ast.Mult)]
    assert not [ast.unparse(p) for p in products if is_sequence(p.left) and is_condition(p.right)]


def test_the_type_checker_is_rarely_overruled():
    assert sum(path.read_text().count("type: ignore") for path in FILES) <= 25
