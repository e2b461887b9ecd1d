"""Double precision: switched on by importing the package, and insisted on before computing."""

import importlib.util
import os
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _AfterJaxLoads:
    """An import hook that turns on 64-bit mode as soon as JAX is there, and then removes itself."""

    def find_spec(self, name: str, *_: Sequence[str] | ModuleType | None) -> ModuleSpec | None:
        if name != "jax":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        if spec is None:
            return None
        # Looking a module up is not yet importing it, so the hook stays until JAX has run.
        sys.meta_path.insert(0, self)
        run = spec.loader.exec_module

        def exec_module(module: ModuleType) -> None:
            sys.meta_path.remove(self)
            del spec.loader.exec_module
            run(module)
            enable_x64()

        spec.loader.exec_module = exec_module
        return spec


def enable_x64() -> None:
    """Turn on JAX's 64-bit mode, unless the user has made the choice already.

    JAX takes a second to import, which `tagg --help` should not pay, so this never imports it.
    """
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJaxLoads())


def require_x64() -> None:
    """Refuse to compute in single precision."""
    import jax

    if jax.dtypes.canonicalize_dtype(float) != "float64":
        raise RuntimeError(
            "tagg_jax needs JAX's 64-bit mode, which is off: in float32 the filters lose the "
            "digits that estimates and standard errors depend on. Unset JAX_ENABLE_X64 or set "
            "it to 1, or call jax.config.update('jax_enable_x64', True)."
        )
