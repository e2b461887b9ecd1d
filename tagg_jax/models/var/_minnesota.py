"""`Minnesota`: the usual prior on the coefficients of a VAR."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._typing import Numbers
from ...data._checks import as_floats, as_parameter, refuse_where, require_finite
from ._params import LevelsParams, VARParams


class Minnesota(eqx.Module):
    """Litterman's (1986) prior for a `VAR`, to pass as `prior=`.

    The entries of `ar` are independent and normal. Each variable's own first lag has the mean
    `own`, and all others zero. That of variable `j` at lag `l`, in the equation of `i`, has the
    standard deviation

        tightness / l^decay  if i = j,    cross * tightness / l^decay * scale[i] / scale[j]  if not.

    The other parameters have flat priors. Lags are fine periods.

    Args:
        tightness: A number, 0.2 by default. Smaller ones shrink more.
        cross: The factor for the lags of other variables, 0.5 by default.
        decay: How fast later lags are shrunk more, 1 by default.
        own: A number, or one for each variable. By default 1, a random walk, for
            `stationary=False`, and otherwise 0.
        scale: Shape `(variables,)`: the size of each variable's shocks in a fine period. By default
            it follows from `sigma`, so that one prior serves series in any units.
    """

    tightness: Float[Array, ""]
    cross: Float[Array, ""]
    decay: Float[Array, ""]
    own: Float[Array, "*variables"] | None
    scale: Float[Array, " n"] | None

    def __init__(
        self,
        tightness: Numbers = 0.2,
        *,
        cross: Numbers = 0.5,
        decay: Numbers = 1.0,
        own: Numbers | None = None,
        scale: Numbers | None = None,
    ) -> None:
        given = {"tightness": tightness, "cross": cross, "decay": decay}
        self.tightness, self.cross, self.decay = (as_parameter(*pair, ()) for pair in given.items())
        self.own = None if own is None else as_floats("own", own)
        self.scale = None if scale is None else as_parameter("scale", scale, None)
        for name in ("tightness", "cross", "scale"):
            if (value := getattr(self, name)) is not None:
                refuse_where(value <= 0, name, value, "be positive")
        refuse_where(self.decay < 0, "decay", self.decay, "not be negative")
        if self.own is not None:
            require_finite("own", self.own)

    def __call__(self, params: VARParams | LevelsParams) -> Float[Array, ""]:
        """The log density of `params.ar`."""
        if not isinstance(params, VARParams | LevelsParams):
            raise TypeError(f"Minnesota is a prior for a VAR; got {type(params).__name__}")
        p, n, _ = params.ar.shape
        own = float(isinstance(params, LevelsParams)) if self.own is None else self.own
        scale = jnp.sqrt((params.sigma**2).sum(1)) if self.scale is None else self.scale
        for name, value in (("own", own), ("scale", scale)):
            if np.shape(value) not in ((), (n,)):
                raise ValueError(
                    f"Minnesota's {name} must have an entry for each of {n} variables; "
                    f"got shape {np.shape(value)}"
                )
        eye, lags = np.eye(n), np.arange(1.0, p + 1)[:, None, None]
        spread = self.tightness / lags**self.decay * jnp.where(eye > 0, 1.0, self.cross)
        z = (params.ar - own * eye * (lags == 1)) / spread * scale / scale[:, None]
        # The ratios of the scales cancel from the normalising constant, pair by pair.
        return -(z**2 / 2 + jnp.log(spread) + math.log(2 * math.pi) / 2).sum()
