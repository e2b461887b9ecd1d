"""Batches of regime fits beside statsmodels, in CPU time on one core.

Both sides have their default search and compute standard errors; ours runs 8 starts and statsmodels
one. Each job has a fresh process, so that its first call counts all of its compiling. The two sides
have the same likelihood, so their optima compare directly.
"""

import argparse
import time
import warnings

from benchmarks import options, record
from benchmarks.real_series import MARGIN, competition, shares, spread
from benchmarks.timing import pin, timed


def hamilton(count, rng):
    """Hamilton's mean form with 4 lags, 135 values drawn from his estimates"""
    import numpy as np
    from scipy import signal
    from statsmodels.tsa.api import MarkovAutoregression

    import tagg_jax as tg

    growing = chain(np.broadcast_to([0.755, 0.905], (count, 235, 2)), rng)
    u = signal.lfilter([0.769], [1, -0.014, 0.058, 0.247, 0.213], rng.normal(size=growing.shape))
    y = (u - 0.358 + 1.522 * growing)[:, 100:]
    model = tg.MarkovSwitchingAR(2, 4, form="mean", switching_ar=False, switching_variance=False)
    return model, y, lambda i: MarkovAutoregression(y[i], 2, 4, switching_ar=False)


def drivers(count, rng):
    """A switching regression with a driver, 300 values"""
    import numpy as np
    from scipy import special
    from statsmodels.tsa.api import MarkovRegression

    import tagg_jax as tg

    x, z, e = rng.normal(size=(3, count, 300))
    wide = chain(special.expit(2.5 + z[..., None] * [1.0, -1.0]), rng)
    y = np.where(wide, 1 - x + 1.5 * e, x + 0.7 * e)

    def peer(i):
        tvtp = np.c_[np.ones(300), z[i]]
        return MarkovRegression(y[i], 2, exog=x[i], exog_tvtp=tvtp, switching_variance=True)

    return tg.MarkovSwitchingAR(2, 0, drivers=1), tg.Aggregated(y, exog=np.dstack([x, z])), peer


def real(count, rng):
    """A switching AR(1), growth of M3's monthly series"""
    import numpy as np
    from statsmodels.tsa.api import MarkovRegression

    import tagg_jax as tg

    every = competition()
    y = [100 * np.diff(np.log(every[i][0])) for i in spread(len(every), count)]

    def peer(i):
        return MarkovRegression(y[i][1:], 2, exog=y[i][:-1], switching_variance=True)

    return tg.MarkovSwitchingAR(2, 1), y, peer


JOBS = {job.__name__: job for job in (hamilton, drivers, real)}


def chain(staying, rng):
    """Paths of two regimes, from each one's chance of staying: shape (series, periods, 2)."""
    import numpy as np

    paths = np.zeros(staying.shape[:2], int)
    for t in range(1, paths.shape[1]):
        last = paths[:, t - 1]
        paths[:, t] = last ^ (rng.random(len(last)) > staying[np.arange(len(last)), t, last])
    return paths


def peer_fits(peer, order, seconds):
    """Its mean time and its optima, -inf where it fails, until `seconds` are used up."""
    import numpy as np

    def loglik(i):
        try:
            return peer(i).fit(disp=False).llf
        except (np.linalg.LinAlgError, RuntimeError):
            return np.nan

    found = []
    for i in order:
        found.append(timed(lambda i=i: loglik(i), time.process_time))
        if sum(spent for spent, _ in found) > seconds:
            break
    spent, optima = np.transpose(found)
    return spent.mean(), np.nan_to_num(optima, nan=-np.inf)


def measure(name, arguments):
    pin()
    import numpy as np

    import tagg_jax as tg

    rng, title = np.random.default_rng(0), JOBS[name].__doc__
    model, data, peer = JOBS[name](arguments.series, rng)
    warnings.simplefilter("ignore")
    order = rng.permutation(arguments.series)
    seconds, optima = peer_fits(peer, order, arguments.peer_seconds)
    print(f"{title}\n  statsmodels {1e3 * seconds:8.2f} ms a fit, on {len(optima)} series")
    for starts in arguments.starts:

        def ours(starts=starts):
            return tg.fit_many(model, data, starts=starts or None, cov=arguments.cov)

        (first, fits), (later, _) = (timed(ours, time.process_time) for _ in range(2))
        warm, count = later / len(fits), starts or model.default_starts
        lead = np.nan_to_num(fits.loglik, nan=-np.inf)[order[: len(optima)]] - optima
        good = np.mean(lead > -MARGIN)
        print(
            f"  starts={count}    {1e3 * warm:8.2f} ms a fit, {seconds / warm:.0f} times as fast "
            f"(target 100); first call {first:.1f} s; {np.sum(fits.converged)} of {len(fits)} "
            f"converged; at least as good in {good:.1%}, better in {np.mean(lead > MARGIN):.1%}",
            flush=True,
        )
        times = {"Warm, ms a fit": 1e3 * warm, "Times as fast as statsmodels": seconds / warm}
        job = {"Model and data": title, "Starts": count}
        record.row({**job, **times, "Our first call, s": first, **shares(lead)})


def main():
    parser = options.parser(__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; default: all")
    parser.add_argument("--series", type=int, default=256)
    parser.add_argument("--starts", type=int, nargs="+", default=[0], help="0 is the default")
    parser.add_argument("--no-se", dest="cov", action="store_const", const=None, default="hessian")
    parser.add_argument("--peer-seconds", type=float, default=12, help="time given to statsmodels")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    tiny = {"series": 2, "starts": [1], "cov": None, "peer_seconds": 0, "child": True}
    arguments = options.parse(parser, jobs=["drivers"], **tiny)
    options.each_in_a_process("regimes", parser, arguments, JOBS, measure)


if __name__ == "__main__":
    main()
