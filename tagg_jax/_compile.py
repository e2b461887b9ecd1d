"""`jit` for the package's entry points, with the compiler options that suit them.

A program is first compiled quickly, without LLVM's optimiser, and again with it once the work that
it has been given repays that. The two agree to rounding error.
"""

import contextlib
import functools
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax

from ._cost import Cost, cost_of, is_key
from ._programs import programs
from ._trees import is_tracing

P = ParamSpec("P")
R = TypeVar("R")

store: Any = None
"""The programs on disk, once `enable_cache` has been called."""

deferring = ContextVar[Callable[[Callable[..., Any], tuple], Any] | None]("deferring", default=None)
"""What takes the calls of one series' programs, while `map_series` gathers those of many."""

_QUICK_NUMBER, _QUICK_CALL, _OPTIMISING = 1e-9, 4e-4, 1e-3
"""Measured seconds: to compute a number by a quick program, to call one, and to optimise one
operation. Only their ratios matter."""

_LEAST_OPERATIONS = 200
"""The smallest program takes as long to compile as so many operations add."""

# These programs are hundreds of tiny fused operations. jaxlib 0.10 compiles them much
# faster with its older code generator, which later versions no longer have.
_OLD = {"xla_cpu_use_fusion_emitters": False}

# Cutting so little code into parts for other cores costs more than they save.
_QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}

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


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes many objects that stay, and the collector would visit them again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Program(NamedTuple):
    """A function from a list of arrays to another, and the result that the latter go into."""

    executable: Callable[[list[Any]], list[Any]]
    skeleton: list[Any]
    """Once the function is traced: the result, with `...` for each array, and its `Cost`."""


class Tiered:
    """A function with all its arguments given but the arrays, whose shapes are fixed."""

    def __init__(self, call: tuple, static: tuple, how: tuple) -> None:
        (function, structure), (self._quick, self._wide_vectors, self._disk) = call, how
        self._calls, self._skeleton, self._tiers = 0, list[Any](), dict[bool, Program]()
        self.in_tiles = False
        """Whether `map_rows` has compiled it for many rows at once."""
        self._lock, skeleton = threading.Lock(), self._skeleton

        def arguments(arrays: list[Any]) -> Any:
            given = iter(arrays)
            return structure.unflatten(next(given) if leaf is ... else leaf for leaf in static)

        @jax.jit
        def inner(arrays: list[Any]) -> list[Any]:
            args, kwargs = arguments(arrays)
            found = function(*args, **kwargs)
            skeleton[:1] = [eqx.filter(found, eqx.is_array, True, replace=...)]
            return [leaf for leaf in jax.tree.leaves(found) if eqx.is_array(leaf)]

        def flat(arrays: list[Any]) -> list[Any]:
            cost = cost_of(inner.trace(arrays).jaxpr)
            skeleton[1:] = [cost]
            return inner(arrays)

        flat.__name__ = getattr(function, "__name__", "program")
        self._flat, self._call = flat, lambda arrays: (function, arguments(arrays))

    def _tier(self, quick: bool, arrays: list[Any]) -> Program:
        with self._lock:
            if quick not in self._tiers:
                plain = Program(self._flat, self._skeleton)
                options = _options(quick, self._wide_vectors)
                if self._disk is None:
                    jitted = jax.jit(self._flat, compiler_options=options or None)
                    self._tiers[quick] = plain._replace(executable=jitted)
                else:
                    self._tiers[quick] = self._disk.fetch(
                        self._call(arrays), plain, arrays, options
                    )
                    self._skeleton[:] = self._tiers[quick].skeleton
            return self._tiers[quick]

    def cost(self, arrays: list[Any]) -> Cost:
        """The account of one call. A program from disk has it without being traced."""
        if not self._skeleton and self._disk is not None:
            self._tier(self._quick is not False, arrays)
        if len(self._skeleton) < 2:
            with _without_collection():
                jax.eval_shape(self._flat, arrays)
        return self._skeleton[1]

    def affords(self, arrays: list[Any], calls: int) -> bool:
        """Whether so many more quick calls, and those so far, cost less than optimising would."""
        if self._quick is not None or jax.default_backend() != "cpu":
            return bool(self._quick)
        cost = self.cost(arrays)
        spent = (self._calls + calls) * (_QUICK_CALL + _QUICK_NUMBER * cost.work)
        return spent < _OPTIMISING * max(cost.operations, _LEAST_OPERATIONS)

    def executable(self, arrays: list[Any], calls: int = 1) -> Callable[[list[Any]], list[Any]]:
        """The compiled function from arrays to arrays, for so many `calls`."""
        quick = self.affords(arrays, calls)
        self._calls += calls
        return self._tier(quick, arrays).executable

    def memory(self, arrays: list[Any]) -> int:
        """The bytes that a call takes on its device, by the compiler's account."""
        run: Any = self.executable(arrays, 0)
        usage = (run.lower(arrays).compile() if self._disk is None else run).memory_analysis()
        parts = "temp", "argument", "output"
        return sum(getattr(usage, f"{part}_size_in_bytes", 0) for part in parts)

    def result(self, arrays: list[Any]) -> Any:
        """The function's result, with these arrays in it."""
        found = iter(arrays)
        return jax.tree.map(lambda leaf: next(found) if leaf is ... else leaf, self._skeleton[0])

    def __call__(self, arrays: list[Any]) -> Any:
        with contextlib.nullcontext() if self._calls else _without_collection():
            return self.result(self.executable(arrays)(arrays))


def prepared(function: Callable[..., Any], args: tuple, kwargs: Any = None) -> tuple[Tiered, list]:
    """The program for a call with known arrays, and those arrays. It is compiled when it is run."""
    function, *how = getattr(function, "compiled_as", (function, None, False))
    leaves, structure = jax.tree.flatten((args, kwargs or {}))
    arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
    static = tuple(... if eqx.is_array(leaf) else leaf for leaf in leaves)
    disk = store
    types = tuple(map(jax.typeof, arrays)), tuple(map(type, static))
    # A stored executable is tied to one device, and to the settings that it was compiled with.
    settings = disk and disk.settings(), os.environ.get("TAGG_PLAIN_SCAN")
    call, how = (function, structure), (*how, disk)
    return programs.get(
        (call, static, how, types, settings), lambda: Tiered(call, static, how)
    ), arrays


def _stackable(args: tuple) -> bool:
    arrays = list(filter(eqx.is_array, jax.tree.leaves(args)))
    return bool(arrays) and not any(map(is_key, arrays))


def compiled(
    function: Callable[P, R], *, quick: bool | None = None, wide_vectors: bool = False
) -> Callable[P, R]:
    """`equinox.filter_jit`, with compiler options and with programs that can be released.

    JAX allows options on an outermost `jit` only.

    Args:
        quick: Whether to skip LLVM's optimiser, which takes most of the time to compile. By default
            the work decides. A search must say, since its number of steps cannot be counted.
        wide_vectors: For a program whose innermost axes are lanes.
    """
    nested = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_tracing(args, kwargs) or jax.config.values["jax_disable_jit"]:
            return nested(*args, **kwargs)
        if (
            (defer := deferring.get())
            and quick is None
            and not (wide_vectors or kwargs)
            and _stackable(args)
        ):
            # Workers find a function by its name, which is this wrapper's if it was decorated.
            named = vars(sys.modules[function.__module__]).get(function.__name__) is call
            return defer(call if named else function, args)
        found, arrays = prepared(call, args, kwargs)
        return found(arrays)

    # A program over lanes is a search, and is optimised unless it says otherwise.
    vars(call)["compiled_as"] = function, bool(quick) if wide_vectors else quick, wide_vectors
    return call


@functools.cache
def program(function: Callable[P, R], quick: bool) -> Callable[P, R]:
    """`compiled`, for a function over lanes."""
    return compiled(function, quick=quick, wide_vectors=True)
