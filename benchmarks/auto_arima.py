"""`auto_arima` on the monthly series of M3, beside R's `auto.arima` and statsforecast.

Times are CPU seconds on one core, forecasts of the 18 held-out months included. The peers run on
an even sample, on which the MASE is compared. A peer that is not installed is left out.
"""

import importlib.util
import time
import warnings

from benchmarks import options, r, record
from benchmarks.real_series import competition, spread
from benchmarks.timing import pin, timed

HORIZON = 18


def with_r(series):
    if not r.has("forecast"):
        return None
    call = f"forecast(auto.arima(ts(y, frequency = 12)), {HORIZON})$mean"
    return r.run(call, series, "suppressMessages(library(forecast))")


def with_statsforecast(series):
    if importlib.util.find_spec("statsforecast") is None:
        return None
    from statsforecast.models import AutoARIMA

    def forecast(y):
        return AutoARIMA(season_length=12).forecast(y, HORIZON)["mean"]

    forecast(series[0])
    seconds, found = timed(lambda: list(map(forecast, series)), time.process_time)
    return seconds / len(series), found


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--series", type=int, default=1428)
    parser.add_argument("--sample", type=int, default=100, help="how many of them the peers get")
    parser.add_argument("--rounds", type=int, default=1, help="warm runs")
    arguments = options.parse(parser, series=5, sample=1)
    pin()
    import numpy as np

    import tagg_jax as tg

    warnings.simplefilter("ignore")
    pairs = competition()
    past, future = zip(*(pairs[i] for i in spread(len(pairs), arguments.series)), strict=True)
    scale = np.array([np.abs(x[12:] - x[:-12]).mean() for x in past])
    bounds = {"max_p": 2, "max_q": 1, "max_P": 0, "max_Q": 1} if arguments.quick else {}

    def mase(forecasts, rows):
        return np.mean(np.abs(np.array(future)[rows] - forecasts).mean(1) / scale[rows])

    def ours():
        return np.asarray(tg.auto_arima(past, period=12, **bounds).forecast(HORIZON).mean)

    (first, found), *later = [timed(ours, time.process_time) for _ in range(1 + arguments.rounds)]
    warm, sample = np.median([s for s, _ in later]) / len(past), spread(len(past), arguments.sample)
    print(
        f"tagg_jax: {len(past):,} series in {first:.0f} s at first, then "
        f"{1e3 * warm:.1f} ms each; MASE {mase(found, slice(None)):.4f}",
        flush=True,
    )

    def note(tool, each, whole, error):
        record.row(
            {
                "Tool": tool,
                "Warm, ms a series": 1e3 * each,
                "Times ours": each / warm,
                "All series from a fresh process, s": whole,
                "Times ours, fresh": whole / first,
                "MASE on the sample": f"{error:.3f}",
            }
        )

    note("tagg_jax", warm, first, mase(found[sample], sample))
    for name, peer in (("auto.arima", with_r), ("statsforecast", with_statsforecast)):
        if (result := peer([past[i] for i in sample])) is None:
            print(f"{name} is not installed")
            continue
        theirs, own = mase(result[1], sample), mase(found[sample], sample)
        note(name, result[0], result[0] * len(past), theirs)
        print(
            f"{name}: {1e3 * result[0]:.0f} ms each, {result[0] / warm:.1f} times ours "
            f"(target 20); "
            f"on {len(sample)} series its MASE is {theirs:.4f} and ours {own:.4f}, "
            f"{own / theirs - 1:+.1%} (target +1%)",
            flush=True,
        )


if __name__ == "__main__":
    main()
