import ast
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import tagg_jax as tg

PACKAGE = Path(tg.__file__).parent


def run(code, **environment):
    clean = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=clean | environment, capture_output=True, text=True, cwd=PACKAGE.parent
    )


def test_import_turns_on_double_precision_and_does_nothing_else():
    done = run(
        "import os, sys\n"
        "before = dict(os.environ)\n"
        "import tagg_jax\n"
        "assert 'jax' not in sys.modules and dict(os.environ) == before\n"
        "from tagg_jax import *\n"
        "import jax\n"
        "assert jax.config.jax_enable_x64 and not jax.live_arrays()\n"
        "assert not {'matplotlib', 'dask'} & set(sys.modules)"
    )
    assert done.returncode == 0, done.stderr


def test_single_precision_is_refused():
    done = run("import tagg_jax as tg; tg.Aggregated([1.0])", JAX_ENABLE_X64="0")
    assert "64-bit mode" in done.stderr


def test_every_public_name_loads():
    for package in (tg, tg.filters):
        assert all(getattr(package, name) is not None for name in package.__all__)
        assert dir(package) == sorted(package.__all__)


def test_what_is_imported_is_declared_and_what_is_required_is_imported():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]

    def modules(requirements):
        names = {re.match(r"[\w-]+", one)[0].replace("-", "_") for one in requirements}
        return {{"python_dateutil": "dateutil"}.get(name, name) for name in names}

    imported = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    extras = project["optional-dependencies"]
    optional = modules(extras["plot"] + extras["cluster"] + extras["holidays"]) | {"distributed"}
    assert imported - sys.stdlib_module_names - optional - {"tagg_jax"} == modules(
        project["dependencies"]
    )


def test_the_quick_tests_exist():
    tests = Path(__file__).parent
    for line in (tests / "quick.txt").read_text(encoding="utf-8").splitlines():
        if line and not line.startswith("#"):
            file, _, test = line.partition("::")
            source = (tests / file).read_text(encoding="utf-8")
            assert not test or f"def {test}(" in source, line
