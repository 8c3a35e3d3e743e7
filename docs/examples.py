"""Run the examples of a page, and put what each printed and drew below it."""

import io
import re
import shlex
import tempfile
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

from jaxmlme.cli import main

EXAMPLES = Path(__file__).parents[1] / "examples"
_BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)


def with_results(text: str, publish: Callable[[str, bytes], str]) -> str:
    """`publish` takes a picture's name and content, and gives its address."""
    names: dict[str, Any] = {}

    def run(block: re.Match) -> str:
        with redirect_stdout(io.StringIO()) as output:
            if block[1] == "python":
                exec(compile(block[2], "example", "exec"), names)
            else:
                for line in block[2].splitlines():
                    _shell(shlex.split(line, comments=True))
        parts = [block[0]] + [f"```text\n{output.getvalue()}```"] * bool(output.getvalue())
        for picture in sorted(Path().glob("*.png")):
            parts.append(f"![{picture.stem}]({publish(picture.name, picture.read_bytes())})")
            picture.unlink()
        return "\n\n".join(parts)

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("examples").symlink_to(EXAMPLES)
        return _BLOCK.sub(run, text)


def _shell(words: list[str]) -> None:
    match words:
        case ["jaxmlme", *arguments]:
            assert main(arguments) == 0, words
        case ["cat", path]:
            print(Path(path).read_text(), end="")
        case ["head", count, path]:
            print(*Path(path).read_text().splitlines()[: -int(count)], "...\n", sep="\n")
        case _:
            raise ValueError(f"An example cannot run {words}.")
