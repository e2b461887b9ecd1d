"""Fits of the airline model to short mixed series, by the filter and by the dense form."""

import warnings
from unittest import mock

from benchmarks.timing import pin, timed

SERIES = 512


def compare(quarters, months):
    import jax
    import numpy as np

    import tagg_jax as tg
    from benchmarks.jobs.airline_mixed import MODEL, mixed_sample

    data, times, logliks = mixed_sample(SERIES, quarters, months), [], []
    for dense in (False, True):
        jax.clear_caches()
        with mock.patch("tagg_jax.models.arima._objective.pays", return_value=dense):
            runs = [timed(lambda: tg.fit_many(MODEL, data, cov=None)) for _ in range(3)]
        times.append(1e3 * min(seconds for seconds, _ in runs) / SERIES)
        logliks.append(runs[0][1].loglik)
    print(
        f"{quarters} quarters, {months} months: filter {times[0]:.2f} ms a fit, dense "
        f"{times[1]:.2f} ms; log-likelihoods within {np.ptp(logliks, axis=0).max():.0e}"
    )


if __name__ == "__main__":
    pin()
    warnings.simplefilter("ignore")
    for size in ((8, 24), (28, 60)):
        compare(*size)
