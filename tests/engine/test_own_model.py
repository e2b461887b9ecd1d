import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shape_checks
from dense_reference import close
from scipy import stats

import tagg_jax as tg
from tagg_jax.models._constraints import Invertible, Mirrored, Stationary


class GammaParams(NamedTuple):
    shape: jax.Array
    scale: jax.Array


class Gamma(tg.AbstractModel):
    """The least that a model can define, and a method of its own."""

    def loglik(self, params, data):
        return jax.scipy.stats.gamma.logpdf(data.x, params.shape, scale=params.scale).sum()

    def start(self, data):
        return GammaParams(1.0, jnp.mean(data.x))

    def constraints(self, data):
        return GammaParams(tg.Positive(), tg.Positive())

    def states(self, params, power):
        """Built-in models have a method of this name, with other arguments."""
        return params.shape**power


def test_a_users_model_is_fitted_and_saved(rng, tmp_path):
    x = rng.gamma(3, 2e6, 100)
    fit = tg.fit(Gamma(), x)
    shape, _, scale = stats.gamma.fit(x, floc=0)
    close(fit.params, [shape, scale], 1e-5)
    information = [
        [float(jax.scipy.special.polygamma(1, shape)), 1 / scale],
        [1 / scale, shape / scale**2],
    ]
    close(fit.cov, np.linalg.inv(information) / 100, 1e-4)
    assert "scale" in fit.summary()
    close(fit.states(2), fit.params.shape**2)
    # The annotation is that of the built-in models' method.
    shape_checks.mismatches.remove(
        "tagg_jax.estimation._fit:Fit.states: return is float64[], not Projection"
    )
    fit.save(tmp_path / "gamma")
    with pytest.raises(TypeError, match="types="):
        tg.load(tmp_path / "gamma")
    close(tg.load(tmp_path / "gamma", types=[Gamma, GammaParams]).params, fit.params, 0)


def test_mirrored_coordinates_invert_a_root_past_the_bound():
    angles = np.array([[0.9], [1.3], [-1.0]])
    close(jax.vmap(lambda angle: Mirrored().constrain(angle, (1,)))(angles), -1 / np.tan(angles))


@pytest.mark.parametrize(
    ("constraint", "sign", "reach"),
    [(Stationary(), -1, 1.4), (Invertible(), 1, 1.4), (Mirrored(), 1, 0.77)],
)
def test_any_coordinates_give_roots_outside_the_circle(rng, constraint, sign, reach):
    free = rng.uniform(-reach, reach, (50, 4))

    def there_and_back(free):
        value = constraint.constrain(free, (4,))
        return value, constraint.unconstrain(value)

    values, back = jax.jit(jax.vmap(there_and_back))(free)
    assert all(np.abs(np.roots(np.r_[1, sign * row])).max() < 1 for row in np.asarray(values))
    close(back, free, 1e-4)


def test_a_fit_declares_every_method_of_the_packages_models():
    """Only a user's own methods are left to `__getattr__`, which no editor can see through."""
    models = [getattr(tg, name) for name in tg.__all__ if name[0].isupper()]
    models = [kind for kind in models if issubclass(kind, tg.AbstractModel)]
    methods = {
        name
        for kind in models
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if name[0] != "_" and list(inspect.signature(method).parameters)[1:2] == ["params"]
    }
    assert {"roots", "probabilities"} < methods
    assert methods - set(dir(tg.Fit)) == {"loglik"}  # That is the field.
