import runpy
import sys
from pathlib import Path
from unittest import mock


def run_example(name, *arguments):
    path = str(Path(__file__).parents[1] / "examples" / f"{name}.py")
    with mock.patch.object(sys, "argv", [path, "--quick", *map(str, arguments)]):
        runpy.run_path(path, run_name="__main__")
