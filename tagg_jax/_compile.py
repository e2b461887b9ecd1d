"""`jit` for the package's entry points, with the compiler options that suit them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax

from ._programs import programs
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


class Program(NamedTuple):
    """A function from a list of arrays to another, and the result that the latter go into."""

    executable: Callable[[list[Any]], list[Any]]
    skeleton: list[Any]
    """Once the function is traced: the result, with `...` for each array."""

    def __call__(self, arrays: list[Any]) -> Any:
        found = iter(self.executable(arrays))
        return jax.tree.map(lambda leaf: next(found) if leaf is ... else leaf, self.skeleton[0])


def _on_arrays(function: Callable[..., Any], structure: Any, static: tuple) -> Program:
    """`function`, with all its arguments but the arrays given."""
    skeleton = []

    def flat(arrays: list[Any]) -> list[Any]:
        given = iter(arrays)
        args, kwargs = structure.unflatten(next(given) if leaf is ... else leaf for leaf in static)
        found = function(*args, **kwargs)
        skeleton[:] = [eqx.filter(found, eqx.is_array, True, replace=...)]
        return [leaf for leaf in jax.tree.leaves(found) if eqx.is_array(leaf)]

    flat.__name__ = getattr(function, "__name__", "program")
    return Program(flat, skeleton)


def compiled(
    function: Callable[P, R], *, quick: bool = False, wide_vectors: bool = False
) -> Callable[P, R]:
    """`equinox.filter_jit`, with compiler options and with programs that can be released.

    JAX allows options on an outermost `jit` only. `quick` skips LLVM's optimiser, which halves the
    time to compile and slows the program. `wide_vectors` suits one whose innermost axes are lanes.
    """
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        if is_tracing(leaves) or jax.config.values["jax_disable_jit"]:
            return nested(*args, **kwargs)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        static = tuple(... if eqx.is_array(leaf) else leaf for leaf in leaves)
        # A stored executable is tied to one device, and to the settings that it was compiled with.
        disk = store if jax.local_device_count() == 1 else None
        types = tuple(map(jax.typeof, arrays)), disk and disk.settings()
        key = (
            function,
            quick,
            wide_vectors,
            structure,
            static,
            tuple(map(type, static)),
            types,
            disk,
        )

        def build() -> Program:
            plain, options = _on_arrays(function, structure, static), _options(quick, wide_vectors)
            if disk is not None:
                return disk.fetch((function, (args, kwargs)), plain, arrays, options)
            jitted = jax.jit(plain.executable, compiler_options=options or None)
            return plain._replace(executable=jitted)

        return programs.get(key, build)(arrays)

    return call


@functools.cache
def program(function: Callable[P, R], quick: bool) -> Callable[P, R]:
    """`compiled`, for a function over lanes."""
    return compiled(function, quick=quick, wide_vectors=True)
