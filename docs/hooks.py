"""Pages that the site makes: its front page from the README, and the reference from docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

import jaxmlme as jm

README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: Any) -> Files:
    front = re.sub(r"\[([^]]+)\]\((?!docs/|http)[^)]+\)", r"\1", README.read_text("utf-8"))
    files.append(File.generated(config, "index.md", content=front.replace("](docs/", "](")))
    files.append(File.generated(config, "reference.md", content="\n\n".join(_reference())))
    return files


def _reference() -> Iterator[str]:
    yield "# Reference"
    yield "The examples run in a checkout, after `import jax, numpy as np, jaxmlme as jm`."
    for module in (jm, jm.interop, jm.optimize, jm.plot, jm.random):
        prefix = module.__name__.replace("jaxmlme", "jm")
        yield f"## {prefix}"
        for name in sorted(module.__all__, key=str.lower):
            if callable(found := getattr(module, name)):
                yield f"### {prefix}.{name}"
                if not inspect.isclass(found) or _is_built(found):
                    yield f"`{name}{_without_types(inspect.signature(found))}`"
                yield f"::: {found.__module__}.{name}"


def _is_built(kind: type) -> bool:
    """By the user, unlike a result or a status."""
    return "converged" not in kind.__annotations__ and not issubclass(kind, int)


def _without_types(signature: inspect.Signature) -> inspect.Signature:
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return inspect.Signature(bare)
