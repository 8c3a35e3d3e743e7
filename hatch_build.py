"""Build the native kernels into the wheel. If that fails, the package works without them."""

import os
import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOM = "jaxmlme/native"


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        building = runpy.run_path(str(Path(self.root, ROOM, "building.py")))
        self.scratch = tempfile.TemporaryDirectory()
        folder = Path(self.root, ROOM) if version == "editable" else Path(self.scratch.name)
        library, failure = folder / building["LIBRARY"], folder / building["FAILURE"]
        library.unlink(missing_ok=True)
        failure.unlink(missing_ok=True)
        strict = os.environ.get("JAXMLME_STRICT_BUILD") == "1"
        try:
            building["build"](library, strict=strict)
        except building["BuildError"] as error:
            if strict:
                raise
            failure.write_text(str(error), "utf-8")
            self.app.display_warning(f"jaxmlme will use its slower JAX path: {error}")
        if version == "editable":
            return
        made = library if library.exists() else failure
        build_data["force_include"][str(made)] = f"{ROOM}/{made.name}"
        if library.exists():
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()
