"""Chosen models as tables and a plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._trees import take
from ...display._axes import panels, series_index
from ...estimation._status import Status
from ._stepwise import Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._result import AutoARIMA

_VERDICTS = {
    Verdict.ADMISSIBLE: "",
    Verdict.UNIT_ROOT: "a root at the unit circle",
    Verdict.UNIDENTIFIED: "not identified",
    Verdict.FAILED: "failed",
}


def candidates_frame(result: "AutoARIMA", index: int | str) -> pd.DataFrame:
    """One row for each candidate of one series."""
    one = take(result._choices, result._position(index))
    tried = one.tried[one.tried[:, 0] >= 0].astype(int)
    frame = pd.DataFrame(tried[:, :4], columns=pd.Index(list("pqPQ")))
    frame = frame.assign(d=one.orders[1], D=one.orders[4])[list("pdqPDQ")]
    chosen = (frame == one.orders).all(axis=1) & (tried[:, 4] == one.mean) & (one.code == 0)
    return frame.assign(
        mean=tried[:, 4] > 0,
        **{result._options.criterion: one.scores[: len(tried)]},
        passed_over=[_VERDICTS[Verdict(code)] for code in tried[:, 5]],
        chosen=chosen,
    )


def choices_frame(result: "AutoARIMA") -> pd.DataFrame:
    """One row for each series."""
    found, index = result._choices, series_index(result.names, len(result))
    frame = pd.DataFrame(found.orders, index, pd.Index(list("pdqPDQ")))
    about = {
        "s": result.period,
        "log": found.log,
        "loglik": found.loglik,
        result._options.criterion: found.score,
    }
    about |= {"nobs": found.nobs, "status": [str(Status(code)) for code in found.code.tolist()]}
    estimates, at = {}, 0
    for name, orders, most in zip(
        ("ar", "ma", "sar", "sma"),
        found.orders.T[[0, 2, 3, 5]],
        result._options.most,
        strict=True,
    ):
        for j in range(orders.max()):
            estimates[f"{name}[{j}]"] = np.where(j < orders, found.params[:, at + j], np.nan)
        at += most
    example, slopes = result.data.select(0), found.params[:, at + 1 : -1].T
    estimates["mean"] = np.where(found.mean, found.params[:, at], np.nan)
    labels = example.exog_names or range(len(slopes))
    estimates |= {f"beta[{name}]": column for name, column in zip(labels, slopes, strict=True)}
    return frame.assign(**about, **estimates, sigma=found.params[:, -1])


def plot_candidates(result: "AutoARIMA", index: int | str, ax: "Axes | None") -> "Axes":
    """The criteria in the order tried, with the choice marked."""
    candidates, criterion = result.candidates(index), result._options.criterion
    (axes,) = panels(1, ax)
    passed = candidates.passed_over != ""
    kinds = (
        (~passed, "o", "candidate"),
        (passed, "x", "passed over"),
        (candidates.chosen, "*", result.describe(index)),
    )
    for rows, marker, text in kinds:
        size = 14 if marker == "*" else 5
        axes.plot(candidates[criterion][rows], marker, markersize=size, label=text)
    axes.set(xlabel="candidate", ylabel=criterion)
    axes.legend(frameon=False)
    return axes
