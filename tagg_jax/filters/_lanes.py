"""Running a recursion over many series at once, with its derivatives and without storing a step.

Every array has a last axis of lanes, one for each series, so that each operation fills the
processor's vectors. The series lie end to end in blocks, so that no length is compiled for.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import namespace
from .._numerics.derivatives import along_each, largest_in_batch
from .._numerics.kernel import as_one_kernel

T = TypeVar("T")
P = TypeVar("P")

Arrays = PyTree[Float[Array, "..."]]
"""The constants or the state of a recursion, in whatever structure it chooses."""

BLOCK = 8
"""Steps between two logarithms, which cost as much as several steps."""


NARROW = 4
"""The lanes for a single series: enough for its starts."""

WIDE = 32
"""The lanes for a batch on the CPU."""


_LARGE = 1 << 20
"""From this many steps on, spare room in a buffer costs more than another compilation."""


class Width(NamedTuple):
    """The sizes that the programs of a call are compiled for."""

    lanes: int
    """The searches that run side by side."""
    tile: int
    """The lanes that are filtered together."""
    room: int = 1
    """The least number of steps that a buffer holds."""
    quick: bool = False
    """Whether the work takes less time than LLVM's optimiser would."""
    second: int | None = None
    """The tile for second derivatives, if it is another."""


class StepInputs(NamedTuple):
    """What a recursion reads at each step. Arrays are (series, steps, width), or in blocks."""

    values: Float[Array, "rows steps columns"]
    fields: PyTree[Float[Array, "rows steps _"]] = None
    """What does not depend on the values or the parameters."""


class Packed(NamedTuple):
    """Series of any lengths, in blocks of steps. Block 0 is all zeros."""

    blocks: StepInputs
    first: Int[Array, " lanes"]
    """The block in which the series of each lane starts."""
    count: Int[Array, " lanes"]  # pyright: ignore[reportIncompatibleMethodOverride]
    """Its number of steps."""

    def place(self, j: Int[Array, ""]) -> Int[Array, " lanes"]:
        """Where the `j`th block of each lane lies."""
        return jnp.where(j * BLOCK < self.count, self.first + j, 0)

    def read(self, j: Int[Array, ""]) -> tuple[StepInputs, Float[Array, "BLOCK lanes"]]:
        """That block with lanes last, and ones for the steps before the series ends."""
        at = self.place(j)

        def block(array: Array) -> Array:
            return jnp.asarray(array).at[at].get(mode="clip").transpose(1, 2, 0)

        live = j * BLOCK + np.arange(BLOCK)[:, None] < self.count
        return jax.tree.map(block, self.blocks), live.astype(float)

    def length(self) -> Int[Array, ""] | int:
        """The blocks of the longest lane. If they are NumPy's, a loop over them is a `scan`."""
        blocks = (self.count.max() + BLOCK - 1) // BLOCK
        return int(blocks) if namespace(blocks) is np else largest_in_batch(blocks)


def _aligned_zeros(*shape: int) -> np.ndarray:
    """JAX takes such an array without a copy, so the part that is never written costs nothing."""
    size = math.prod(shape)
    flat = np.zeros(size + 8)  # Room to move the start on to a multiple of 64 bytes.
    return flat[-flat.ctypes.data % 64 // 8 :][:size].reshape(shape)


def pack(steps: StepInputs, count: Int[Array, " series"], room: int) -> Packed:
    """Lay the first `count` steps of each series in blocks.

    NumPy's go in a buffer of `room` steps, or of a few times more until they fit.
    """
    xp, (series, n, _) = namespace(steps, count), steps.values.shape
    each = -(-n // BLOCK)
    blocks = np.full(series, each) if xp is jnp else -(-count // BLOCK)
    while room < BLOCK * (1 + blocks.sum()):
        room *= 4 if room < _LARGE else 2
    kept = np.flatnonzero(np.arange(each) < blocks[:, None])

    def lay(array: Array) -> Array:
        array = xp.pad(array, ((0, 0), (0, -n % BLOCK), (0, 0))) if n % BLOCK else array
        array = array.reshape(series * each, BLOCK, array.shape[-1])
        if xp is jnp:
            return jnp.pad(array.astype(float), ((1, 0), (0, 0), (0, 0)))
        buffer = _aligned_zeros(room // BLOCK, *array.shape[1:])
        np.take(array.astype(float, copy=False), kept, 0, buffer[1 : 1 + len(kept)], "clip")
        return jax.device_put(buffer)

    return Packed(jax.tree.map(lay, steps), xp.asarray(1 + blocks.cumsum() - blocks), count)


def unpack(blocks: T, like: Packed, steps: int) -> T:
    """Arrays that lie as the blocks of `like` do, with a row of `steps` for each series again."""
    xp, j = namespace(like.count), np.arange(-(-steps // BLOCK))
    at = xp.where(j * BLOCK < like.count[:, None], like.first[:, None] + j, 0)
    return jax.tree.map(
        lambda a: xp.asarray(a)[at].reshape(len(at), len(j) * BLOCK, a.shape[-1])[:, :steps], blocks
    )


class Sums(NamedTuple):
    """All that the likelihood needs, for any combination of the columns."""

    gram: Float[Array, "columns columns lanes"]
    """The sum of `v v' / F`, for innovations `v` of variance `F`."""
    logdet: Float[Array, " lanes"]
    """The sum of `log F`."""


class Innovation(NamedTuple):
    """One step's prediction errors and their variance."""

    values: Float[Array, "columns lanes"]
    variance: Float[Array, " lanes"]


class FilterPass(NamedTuple):
    """The result of a pass."""

    sums: Sums
    slopes: Sums
    """Their derivatives, along a leading axis."""
    extra: PyTree[Float[Array, "... lanes"]]
    amplification: Float[Array, " lanes"]
    """The factor by which the recursion has let rounding errors grow."""


Extra = Callable[[Innovation, Innovation, Float[Array, " lanes"]], Arrays]
"""A step's share of a further sum, from its innovation, the derivatives of that, and a weight:
`1 / F`, or zero for a step that does not count."""


class Recursion(NamedTuple):
    """A filter, by its parts."""

    start: Callable[[Any, int], tuple[Arrays, Arrays]]
    """From a process and a number of columns to the constants of a step and the first state."""
    step: Callable[[Any, Any, StepInputs, Array], tuple[Arrays, Innovation, Array]]
    """From those, what is read and whether the series goes on, to the next state, the innovation
    and whether it counts."""
    amplification: Callable[[Any, Any], Array] | None = None
    """Of the first and the last state, if the recursion does not forget its rounding errors."""


def _filter_tile(
    recursion: Recursion, process: P, directions: P, series: Packed, extra: Extra
) -> FilterPass:
    columns, lanes = series.blocks.values.shape[-1], len(series.count)

    def advance(
        tangent: Arrays,
        constants: Arrays,
        carry: tuple[Arrays, Arrays],
        at: tuple[StepInputs, Array],
    ) -> tuple[tuple[Arrays, Arrays], tuple[Arrays, Array]]:
        def terms(constants: Arrays, state: Arrays) -> tuple[tuple, Array]:
            state, found, counted = recursion.step(constants, state, *at)
            weighted = found.values * (counted * (1 / found.variance))
            return (state, found, weighted[:, None] * found.values), counted

        def along(*tangents: Arrays) -> tuple:
            return jax.jvp(terms, (constants, carry[0]), tangents, has_aux=True)

        (state, found, gram), slopes, counted = jax.vmap(along, out_axes=(None, 0, None))(
            tangent, carry[1]
        )
        weight = counted * (1 / found.variance)
        shares = gram, Sums(slopes[2], slopes[1].variance * weight), extra(found, slopes[1], weight)
        # A variance that rounding has made negative must not be hidden by a second one.
        factor = jnp.where(counted > 0, jnp.maximum(found.variance, 0.0), 1.0)
        return (state, slopes[0]), (shares, factor)

    def run() -> FilterPass:
        (constants, start), (tangent, moved) = along_each(
            lambda one: recursion.start(one, columns), process, directions
        )
        once = jax.jit(advance)

        def step(carry: tuple, at: tuple) -> tuple[tuple, None]:
            states, (shares, factor) = once(tangent, constants, carry[0], at)
            return (states, jax.tree.map(lax.add, carry[1], shares), carry[2] * factor), None

        def block(j: Array, carry: tuple) -> tuple:
            *sums, product = lax.scan(step, (*carry[:2], jnp.ones(lanes)), series.read(j))[0]
            return *sums, carry[2] + jnp.log(product)

        row = jax.tree.map(lambda a: jnp.zeros((a.shape[-1], lanes)), series.blocks)
        zero = jnp.zeros(lanes)
        shares = once.eval_shape(tangent, constants, (start, moved), (row, zero))[1][0]
        init = ((start, moved), jax.tree.map(lambda a: jnp.zeros(a.shape), shares), zero)
        (last, _), (gram, slopes, more), logdet = lax.fori_loop(0, blocks, block, init)
        grown = recursion.amplification(start, last) if recursion.amplification else zero + 1
        return FilterPass(Sums(gram, logdet), slopes, more, grown)

    blocks = series.length()
    return as_one_kernel(run)


def map_lanes(function: Callable[..., T], tile: int, *args: Arrays) -> T:
    """`function` of arrays with a last axis of lanes, `tile` lanes at a time."""
    lanes = jax.tree.leaves(args)[-1].shape[-1]
    if lanes <= tile or lanes % tile:
        return function(*args)
    tiles = jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], lanes // tile, tile), -2, 0), args
    )
    found = lax.map(lambda one: function(*one), tiles)
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], lanes), found)


def filter_lanes(
    recursion: Recursion, process: P, directions: P, series: Packed, extra: Extra, tile: int
) -> FilterPass:
    """Filter with `process`, and carry the derivatives along `directions`, on a leading axis."""

    def one(process: P, directions: P, first: Array, count: Array) -> FilterPass:
        own = Packed(series.blocks, first, count)
        return _filter_tile(recursion, process, directions, own, extra)

    return map_lanes(one, tile, process, directions, series.first, series.count)
