"""A scan that XLA compiles as one CPU kernel.

The CPU runtime otherwise dispatches each fused operation of a loop body on its own, which costs
far more than the arithmetic of a small filter. The hint that prevents this goes through an
experimental interface, so it lives here alone, and `TAGG_PLAIN_SCAN=1` turns it off.
"""

import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import core, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, PyTree

from .._cost import open_jaxpr
from .._trees import is_traced

T = TypeVar("T")
Y = TypeVar("Y")

# XLA hands large reductions, products and factorisations to libraries, and a kernel that holds
# one fails to compile. How large they get depends on the caller's `vmap`, so only loops made of
# these primitives are hinted.
_FUSIBLE = frozenset(
    """
    abs add add_any and atan2 broadcast_in_dim clamp complex concatenate conj convert_element_type
    copy cos custom_jvp_call div dynamic_slice dynamic_update_slice eq exp exp2 expm1 gather ge gt
    imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow real reshape rev rsqrt scan select_n shift_right_arithmetic sign
    sin slice split sqrt square squeeze stack stop_gradient sub tanh tile transpose unstack while
    """.split()  # noqa: SIM905
)


def _fusible(jaxpr: Jaxpr | ClosedJaxpr) -> bool:
    for equation in open_jaxpr(jaxpr).eqns:
        inner = [v for v in equation.params.values() if isinstance(v, Jaxpr | ClosedJaxpr)]
        if equation.primitive.name not in _FUSIBLE or not all(map(_fusible, inner)):
            return False
    return True


def _corner(array: Array) -> Array:
    """The first entry as a real number, which is the cheapest way to depend on an array."""
    first = lax.reshape(lax.slice(array, [0] * array.ndim, [1] * array.ndim), ())
    return lax.convert_element_type(lax.real(first) if jnp.iscomplexobj(first) else first, float)


def as_one_kernel(loop: Callable[[], T]) -> T:
    """Run `loop`, hinting that it and its forward derivatives are a single kernel.

    A loop with a reduction, an `@`, a scatter or a LAPACK call runs without the hint. The sums
    and products in `linalg` are written out so that they keep it.
    """
    if jax.default_backend() != "cpu" or os.environ.get("TAGG_PLAIN_SCAN") == "1":
        return loop()
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    structure, constants = jax.tree.structure(shapes), traced.consts
    if not _fusible(traced):
        return structure.unflatten(core.eval_jaxpr(traced.jaxpr, constants))
    inputs = {i: c for i, c in enumerate(constants) if is_traced(c) and c.size}

    @jax.jit
    def kernel(inputs: dict[int, Array]) -> tuple[list[Array], Array]:
        known = (c if c.size else jnp.zeros(c.shape, c.dtype) for c in constants)
        outputs = core.eval_jaxpr(traced.jaxpr, [inputs.get(i, c) for i, c in enumerate(known)])
        total = sum(map(_corner, inputs.values()), jnp.zeros(()))
        return outputs, jnp.square(jnp.where(jnp.abs(total) < 1, total, 0.0))

    # XLA aborts the process if it simplifies away every use of a kernel's argument. So barriers
    # hide which arguments are constant, and one more output reads them all, as does its
    # derivative. Further barriers keep that output alive as long as any other is.
    outputs, witness = kernel(jax.tree.map(lax.optimization_barrier, inputs))
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return structure.unflatten([lax.optimization_barrier((out, witness))[0] for out in outputs])


def scan(
    step: Callable[..., tuple[T, Y]], init: T, xs: PyTree[Array], *, reverse: bool = False
) -> tuple[T, Y]:
    """`lax.scan` as one kernel. Call it under `jit`."""
    return as_one_kernel(lambda: lax.scan(step, init, xs, reverse=reverse))
