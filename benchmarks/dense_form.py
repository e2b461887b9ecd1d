"""The filter against the dense form of the mixed-frequency likelihood, on the airline model.

Each side computes what a turn of the search needs: every observation's log density and its two
derivatives. The dense side gets its best case, with the covariance at each lag formed in advance.
"""

from benchmarks.timing import pin, timed

LANES = 16


def compare(quarters, months):
    import jax
    import jax.numpy as jnp
    import numpy as np
    from scipy import linalg, signal

    import tagg_jax as tg
    from tagg_jax._compile import compiled

    stop = np.r_[3 * np.arange(1, quarters + 1), 3 * quarters + np.arange(1, months + 1)]
    x = np.random.default_rng(0).normal(size=(LANES, len(stop))).cumsum(1)
    data = tg.MixedFrequency(x, stop - 1, stop, how="last").broadcast()
    model, periods = tg.ARIMA((0, 1, 1), (0, 1, 1, 12)), stop[-1]
    zeros = model.template(data)
    mask, plan = jax.tree.map(lambda leaf: leaf != 0, zeros), model.plan(data)
    objectives = compiled(jax.vmap(lambda one: model.objective(one, zeros, mask, plan)))(data)

    def by_filter(theta, objective):
        params = model.params(ma=theta[:1], sma=theta[1:], sigma=1.0)
        return objective.terms(params, objective.for_search().filter(params))

    differencing = np.convolve([1, -1], np.r_[1, np.zeros(11), -1])
    undo = signal.lfilter([1], differencing, np.eye(periods), axis=0)[stop - 1]
    contrasts = linalg.null_space(undo[:, :13].T).T
    loadings = contrasts @ undo
    shifts = [np.eye(periods)] + [
        np.eye(periods, k=h) + np.eye(periods, k=-h) for h in (1, 11, 12, 13)
    ]
    by_lag = np.stack([loadings @ shift @ loadings.T for shift in shifts])

    def by_factoring(theta, w):
        (a, b), (va, vb) = theta, 1 + theta**2
        weights = jnp.stack([va * vb, a * vb, a * b, b * va, a * b])
        root = jnp.linalg.cholesky(jnp.tensordot(weights, by_lag, 1))
        white = jax.scipy.linalg.solve_triangular(root, w, lower=True)
        return -jnp.log(jnp.diagonal(root)) - white**2 / 2

    theta, times = np.tile([-0.4, -0.6], (LANES, 1)), []
    for terms, series in ((by_filter, objectives), (by_factoring, x @ contrasts.T)):
        run = compiled(jax.vmap(jax.jacfwd(terms)))
        calls = (
            timed(lambda run=run, series=series: run(theta, series).block_until_ready())
            for _ in range(20)
        )
        times.append(1e6 * min(seconds for seconds, _ in calls) / LANES)
    print(
        f"{quarters} quarters, {months} months: filter {times[0]:.0f} us, dense {times[1]:.0f} us"
    )


if __name__ == "__main__":
    pin()
    for size in ((8, 24), (28, 60), (56, 120)):
        compare(*size)
