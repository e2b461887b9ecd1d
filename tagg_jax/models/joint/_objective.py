"""The likelihood of values and window lengths as it is optimised: two objectives side by side."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._trees import replace, take
from .._objective import (
    AbstractObjective,
    AbstractUnits,
    Constraints,
    Defect,
    Review,
    Scalar,
    Stats,
)
from ..aci._objective import ACIParams
from ..arima._objective import ARIMAObjective
from ..arima._structure import ARIMAParams


class JointParams(eqx.Module):
    """The parameters of `Joint`."""

    arima: ARIMAParams
    aci: ACIParams


class JointUnits(AbstractUnits):
    """Each part in its own units."""

    arima: AbstractUnits
    aci: AbstractUnits
    offset: Scalar

    def outward(self, params: JointParams) -> JointParams:
        return JointParams(self.arima.outward(params.arima), self.aci.outward(params.aci))

    def inward(self, params: JointParams) -> JointParams:
        return JointParams(self.arima.inward(params.arima), self.aci.inward(params.aci))


class JointObjective(AbstractObjective):
    """The terms of the values, then those of the lengths: their scores are uncorrelated."""

    arima: AbstractObjective
    aci: AbstractObjective
    units: JointUnits

    profiled: ClassVar[tuple[str, ...]] = tuple(f"arima.{n}" for n in ARIMAObjective.profiled)

    def for_search(self) -> "JointObjective":
        return replace(self, arima=self.arima.for_search())

    def constraints(self, declared: Constraints) -> Constraints:
        return replace(declared, arima=self.arima.constraints(declared.arima))

    def filter(self, params: JointParams) -> tuple[Stats, Array]:
        return self.arima.filter(params.arima), self.aci.filter(params.aci)

    def terms(self, params: JointParams, stats: Stats) -> Float[Array, " n"]:
        return jnp.concatenate([self.arima.terms(params.arima, stats[0]), stats[1]])

    def profile(self, params: JointParams, stats: Stats) -> JointParams:
        return JointParams(self.arima.profile(params.arima, stats[0]), params.aci)

    def starts(self, key: Array, count: int) -> JointParams:
        return self._beside(self.arima.starts(key, count), self.aci.starts(key, 1))

    @staticmethod
    def _beside(arima: ARIMAParams, aci: ACIParams) -> JointParams:
        return JointParams(arima, jax.tree.map(lambda a: a.repeat(len(arima.sigma), 0), aci))

    def aliasing_possible(self) -> Bool[Array, ""] | None:
        return self.arima.aliasing_possible()

    def alias_starts(
        self, first: JointParams
    ) -> tuple[JointParams, Bool[Array, " aliases"]] | None:
        found = self.arima.alias_starts(first.arima)
        return found and (self._beside(found[0], take(first.aci, None)), found[1])

    def dynamics(self, params: JointParams) -> Float[Array, " marks"]:
        return self.arima.dynamics(params.arima)

    def without_aliases(self, params: JointParams) -> JointParams | None:
        arima = self.arima.without_aliases(params.arima)
        return None if arima is None else JointParams(arima, params.aci)

    def nobs(self) -> Int[Array, ""]:
        return jnp.maximum(self.arima.nobs(), self.aci.nobs())

    def defect(self) -> Int[Array, ""]:
        # The codes from `MODEL` on are the ARIMA's.
        own, counts = self.arima.defect(), self.aci.defect()
        counts = jnp.where(counts >= Defect.MODEL, int(Defect.DEPENDENT), counts)
        return jnp.where(own > 0, own, counts)

    def review(self, params: JointParams, loglik: Scalar, others: Array) -> Review:
        counts = self.aci.filter(params.aci).sum()
        return self.arima.review(params.arima, loglik - counts, others - counts)
