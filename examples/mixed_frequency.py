"""Section 4 of McElroy and Monsell on a real stock series, and a study of the monthly span.

Fourteen years of months are made quarterly, but for the last five. The paper's own series is not
at hand, so this uses carbon dioxide at Mauna Loa, 1988 to 2001 (C. D. Keeling and T. P. Whorf,
Scripps Institution of Oceanography; public domain), as shipped with statsmodels.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from statsmodels.datasets import co2

import tagg_jax as tg

MODEL = tg.ARIMA((0, 1, 1), (0, 1, 1, 12))
MARGIN = 72


def thinned(y, monthly_years):
    """The last month of each quarter, and every month of the last years."""
    keep = (y.index.month % 3 == 0) | (y.index.year > y.index[-1].year - monthly_years)
    return y.where(keep)


def draw(folder, y, mixed, fit, adjustment):
    import matplotlib.pyplot as plt

    projection = fit.smooth(before=MARGIN, after=MARGIN)
    whole, adjusted = projection.levels().to_frame(), adjustment.adjusted.levels().to_frame()
    panels = [plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained") for _ in range(3)]
    (_, (sample, lags)), (_, second), (_, errors) = panels

    def line(ax, series, *style, **options):
        ax.plot(series.index.to_timestamp(), series.to_numpy(), *style, **options)

    line(sample, y, color="0.6", lw=1, label="all months")
    lags.axhspan(-1.96 / np.sqrt(fit.nobs), 1.96 / np.sqrt(fit.nobs), color="0.9")
    lags.bar(range(1, 25), fit.autocorrelations(24), width=0.4)
    lags.set(title="Autocorrelations of the residuals", xlabel="lag, in observations")
    line(second[0], whole["mean"], color="0.6", lw=1, label="projections")
    for ax in (sample, *second):
        line(ax, mixed, ".", ms=4, label="mixed sample")
        if ax is not sample:
            line(ax, adjusted["mean"], label="seasonally adjusted")
        ax.set(ylabel="parts per million")
        ax.legend(frameon=False)
    for ax, part, title in zip(
        errors, (projection, adjustment.adjusted), ("projections", "adjustment"), strict=True
    ):
        line(ax, part.to_frame().se ** 2, lw=1)
        ax.set(title=f"Mean squared error of the {title}, in logs")
    errors[0].set_yscale("symlog", linthresh=1e-6)
    folder.mkdir(parents=True, exist_ok=True)
    for number, (figure, _) in enumerate(panels, 1):
        figure.savefig(folder / f"figure_{number}.png", dpi=110)


def span_study(y, truth, spans, reps):
    """The same simulated series, each fitted with more and more monthly years."""
    keys = jax.random.split(jax.random.key(0), reps)
    paths = np.asarray(jax.vmap(lambda key: MODEL.simulate(key, truth, y.to_numpy()).x)(keys))
    rows = {}
    for years in spans:
        fits = tg.fit_many(MODEL, np.where(thinned(y, years).isna(), np.nan, paths), cov=None)
        row = {"converged": fits.converged.mean(), "on a boundary": fits.boundary.mean()}
        for name in ("ma", "sma"):
            errors = (getattr(fits.params, name) - getattr(truth, name))[fits.converged]
            row |= {f"{name} bias": errors.mean(), f"{name} rmse": np.sqrt(np.mean(errors**2))}
        rows[years] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("monthly years")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a study of 16 series, not 1,000")
    parser.add_argument("--out", type=Path, help="a folder for the three figures")
    arguments = parser.parse_args()

    y = co2.load_pandas().data.co2.resample("MS").mean()["1988":"2001"].to_period("M")
    mixed = thinned(y, 5)
    quarters = mixed[:"1996"].dropna()
    pieces = [quarters.set_axis(quarters.index.asfreq("Q")), mixed["1997":]]
    fit = tg.fit(MODEL, tg.MixedFrequency.from_pandas(pieces, how="last", log=True))
    with warnings.catch_warnings(action="ignore", category=tg.FitWarning):
        full = tg.fit(MODEL, tg.MixedFrequency.from_pandas(y, how="last", log=True))
    both = {"all months": full, "mixed sample": fit}
    print(
        pd.concat({k: f.to_frame()[["estimate", "se"]] for k, f in both.items()}, axis=1).round(5)
    )

    for message in full.messages:
        print(f"With all months, {message}.")

    unseen = mixed.isna()
    imputed = fit.smooth().levels().to_frame()[unseen]
    errors = imputed["mean"] - y[unseen]
    print(
        f"\n{unseen.sum()} imputed months: "
        f"root mean squared error {np.sqrt((errors**2).mean()):.3f} "
        f"ppm, against {np.sqrt((imputed.se**2).mean()):.3f} predicted; "
        f"{y[unseen].between(imputed.lower, imputed.upper).mean():.0%} lie in their 95% bands"
    )
    adjustment = tg.seasonal_adjust(fit, henderson=9)
    if arguments.out:
        draw(arguments.out, y, mixed, fit, adjustment)

    spans, reps = ((2, 14), 16) if arguments.quick else ((1, 2, 3, 5, 8, 14), 1000)
    print(f"\n{reps} series simulated from the fit to the mixed sample\n")
    print(span_study(y, fit.params, spans, reps).round(3).to_string())


if __name__ == "__main__":
    main()
