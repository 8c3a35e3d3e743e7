"""What the site makes: its front page, its reference, the results of examples, and formulas."""

import inspect
import re
import runpy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import jaxmlme as jm
from jaxmlme.runtime.compiling import for_one_answer
from jaxmlme.storage.programs import user_store

README = Path(__file__).parents[1] / "README.md"
with_results = runpy.run_path(str(Path(__file__).with_name("examples.py")))["with_results"]
_CODE_OR_FORMULA = re.compile(r"(```.*?```|`[^`\n]*`)|(\$\$?)([^$]+)\2", re.DOTALL)
_EVERYDAY = ["load", "Pauli", "Projectors", "POVM", "summary", "estimate", "fidelity", "purity"]
_EVERYDAY += ["concurrence", "bootstrap", "fidelity_bounds", "verify_entanglement"]
_formulas: list[str] = []


def on_files(files: Files, config: Any) -> Files:
    def publish(name: str, content: bytes) -> str:
        files.append(File.generated(config, f"results/{name}", content=content))
        return f"../results/{name}"

    with for_one_answer(user_store()):
        for page in list(files.documentation_pages()):
            page.content_string = with_results(page.content_string, publish)
    front = re.sub(r"\[([^]]+)\]\((?!docs/|http)[^)]+\)", r"\1", README.read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=front.replace("](docs/", "](")))
    files.append(File.generated(config, "reference.md", content="\n\n".join(_reference())))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Formulas become MathML, which browsers typeset with no script. They wait outside Markdown."""

    def set_aside(found: re.Match) -> str:
        if found[1]:
            return found[1]
        spaced = re.sub(r"\\log(?![_(])", r"\\,\\log\\,", found[3])  # the converter leaves no space
        _formulas.append(convert(spaced, display="block" if found[2] == "$$" else "inline"))
        return f"FORMULA{len(_formulas) - 1}END"

    return _CODE_OR_FORMULA.sub(set_aside, markdown)


def on_page_content(html: str, **_: Any) -> str:
    return re.sub(r"FORMULA(\d+)END", lambda found: _formulas[int(found[1])], html)


def _reference() -> Iterator[str]:
    yield "# Reference"
    yield "The examples run in a checkout, after `import jax, numpy as np, jaxmlme as jm`."
    sections = {"The everyday names": ("jm", jm, _EVERYDAY)}
    for module in (jm, jm.interop, jm.optimize, jm.plot, jm.random):
        prefix, listed = module.__name__.replace("jaxmlme", "jm"), _EVERYDAY if module is jm else ()
        sections[prefix] = prefix, module, sorted({*module.__all__} - {*listed}, key=str.lower)
    for title, (prefix, module, names) in sections.items():
        yield f"## {title}"
        for name in names:
            if callable(found := getattr(module, name)):
                yield f"### {prefix}.{name}"
                if not inspect.isclass(found) or _is_built(found):
                    yield f"`{name}{_without_types(inspect.signature(found))}`"
                yield f"::: {found.__module__}.{name}"


def _is_built(kind: type) -> bool:
    """By the user, unlike a result or a status."""
    is_result = "converged" in kind.__annotations__ or issubclass(kind, int | Warning)
    return not is_result and not inspect.isabstract(kind)


def _without_types(signature: inspect.Signature) -> inspect.Signature:
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return inspect.Signature(bare)
