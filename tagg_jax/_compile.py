"""`jit` for the package's entry points, with the compiler options that suit them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from ._trees import is_traced

P = ParamSpec("P")
R = TypeVar("R")

# These programs are hundreds of tiny fused operations. jaxlib 0.10 compiles them much
# faster with its older code generator, which later versions no longer have.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _options() -> dict[str, Any]:
    return _CPU_OPTIONS if jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11) else {}


def compiled(function: Callable[P, R], *, quick: bool = False) -> Callable[P, R]:
    """`equinox.filter_jit`. JAX allows options on an outermost `jit` only, so there are two.

    `quick` skips LLVM's optimiser, which halves the time to compile and slows the program.
    """
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable[P, R]:
        options = _options()
        if quick and jax.default_backend() == "cpu":
            options = options | {"xla_backend_optimization_level": 0}
        return eqx.filter_jit(function, compiler_options=options) if options else nested  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        # Under an outer `jit` even a constant is traced.
        inside = is_traced(args, kwargs, jax.device_put(0))
        return (nested if inside else outermost())(*args, **kwargs)

    return call
