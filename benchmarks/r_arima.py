"""R's `arima` on the ARMA(1,1) job with gaps, beside ours on the same core."""

from statistics import median

from benchmarks import options, r
from benchmarks.timing import pin, timed


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--series", type=int, default=1024)
    series = options.parse(parser, series=4).series
    pin()
    import numpy as np

    from benchmarks.jobs.arma_gaps import job

    gaps, grids = job(series), []
    for x, k in zip(gaps.data.x[:200], gaps.data.k, strict=False):
        grids.append(np.full(k.sum(), np.nan))
        grids[-1][k.cumsum() - 1] = x
    runs, (fits, *_) = zip(*(timed(lambda: gaps.fit_many(cov=None)) for _ in range(4)), strict=True)
    ours = 1e3 * median(runs[1:]) / series
    print(f"tagg_jax {ours:.3f} ms a fit; {np.sum(fits.converged)} of {series} converged")
    if not r.INSTALLED:
        return print("R is not installed")
    seconds, logliks = r.run(r.arima((1, 0, 1), more=', method = "ML"'), grids)
    theirs, lead = 1e3 * seconds, fits.loglik[: len(grids)] - np.ravel(logliks)
    print(
        f"R {theirs:.2f} ms a fit: {theirs / ours:.0f} times as long; our log-likelihood is "
        f"higher by {np.nanmin(lead):.4f} to {np.nanmax(lead):.4f}"
    )


if __name__ == "__main__":
    main()
