"""Generates the gRPC client at every build. No generated file is kept, so none can go stale."""

import sys
import tempfile
from importlib import resources
from pathlib import Path
from typing import Any

from grpc_tools import protoc
from hatchling.builders.config import BuilderConfig
from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PROTO = "probbbc/v1/probbbc.proto"


def proto_folder() -> Path:
    """A source archive has its own copy of the interface; a checkout has it beside this package."""
    here = Path(__file__).resolve().parent
    return here / "proto" if (here / "proto").is_dir() else here.parent / "proto"


def generate(folder: Path) -> None:
    """Writes the package `probbbc.v1` into `folder`."""
    includes = [f"-I{proto_folder()}", f"-I{resources.files('grpc_tools') / '_proto'}"]
    outputs = [f"--{kind}_out={folder}" for kind in ("python", "pyi", "grpc_python")]
    if protoc.main(["protoc", *includes, *outputs, PROTO]) != 0:
        raise RuntimeError(f"protoc cannot compile {proto_folder() / PROTO}")
    (folder / "probbbc/v1/__init__.py").touch()


class GenerateClient(BuildHookInterface[BuilderConfig]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.TemporaryDirectory()
        if self.target_name == "sdist":
            build_data["force_include"][str(proto_folder() / PROTO)] = f"proto/{PROTO}"
        elif version == "editable":
            # An editable install imports from the source folder. Git ignores the generated files there.
            generate(Path(self.root, "src"))
        else:
            generate(Path(self.scratch.name))
            build_data["force_include"][f"{self.scratch.name}/probbbc/v1"] = "probbbc/v1"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.scratch.cleanup()


if __name__ == "__main__":
    generate(Path(sys.argv[1]))
