"""`jit` for the package's entry points, with the compiler options that suit them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from ._trees import is_tracing

P = ParamSpec("P")
R = TypeVar("R")

store: Any = None
"""The programs on disk, once `enable_cache` has been called."""

# These programs are hundreds of tiny fused operations. jaxlib 0.10 compiles them much
# faster with its older code generator, which later versions no longer have.
_OLD = {"xla_cpu_use_fusion_emitters": False}

_QUICK = {"xla_backend_optimization_level": 0}

# Hoisting an outer product out of a loop makes the loop read a matrix in place of a vector.
_NO_HOISTING = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}

# A call of the library takes longer than a sum over a filter's state, so it gets only products.
_WIDE_VECTORS = _NO_HOISTING | {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}

# The older generator's time follows the size of the code, which these keep down. The newer one pays
# for each fused operation, and they would make more.
_OLD_AND_QUICK = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"} | _NO_HOISTING


def _options(quick: bool, wide_vectors: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options = _QUICK if quick else _WIDE_VECTORS if wide_vectors else {}
    if jax.__version_info__ >= (0, 11):
        return options
    return options | _OLD | (_OLD_AND_QUICK if quick else {})


def compiled(
    function: Callable[P, R], *, quick: bool = False, wide_vectors: bool = False
) -> Callable[P, R]:
    """`equinox.filter_jit`. JAX allows options on an outermost `jit` only, so there are two.

    `quick` skips LLVM's optimiser, which halves the time to compile and slows the program.
    `wide_vectors` suits a program whose innermost axes are lanes.
    """
    nested = eqx.filter_jit(function)
    options = functools.cache(lambda: _options(quick, wide_vectors))

    @functools.cache
    def outermost() -> Callable[P, R]:
        return eqx.filter_jit(function, compiler_options=options()) if options() else nested  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_tracing(args, kwargs):
            return nested(*args, **kwargs)
        # A stored executable is tied to one device.
        if store is None or jax.local_device_count() > 1 or jax.config.values["jax_disable_jit"]:
            return outermost()(*args, **kwargs)
        return store.call(function, options(), args, kwargs)

    return call


@functools.cache
def program(function: Callable[P, R], quick: bool) -> Callable[P, R]:
    """`compiled`, for a function over lanes."""
    return compiled(function, quick=quick, wide_vectors=True)
