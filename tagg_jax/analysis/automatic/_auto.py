"""`auto_arima` and its options."""

from typing import Literal

from ..._limits import MAX_STATE, check_size
from ..._typing import Executor, Optimizer, PathLike
from ...batch._scheduler import Scheduler
from ...data._base import BatchLike
from ...data._checks import check_choice, check_integer
from ...estimation._logs import check_log
from ._candidates import ANY
from ._result import AutoARIMA, choose, read
from ._run import Options, for_period


def _span(name: str, given: int | None, most: int, limit: int) -> tuple[int, int]:
    """The range of a number of differences."""
    name, value = (f"max_{name}", most) if given is None else (name, given)
    if (value := check_integer(name, value)) > limit:
        raise ValueError(f"{name} must not exceed {limit}; got {value}")
    return 0 if given is None else value, value + 1


def _bound(name: str, value: int) -> int:
    """The largest order to try."""
    value = check_integer(f"max_{name}", value)
    check_size(f"max_{name}", value, MAX_STATE // 8)
    return value


def auto_arima(
    data: BatchLike,
    *,
    period: int | None = None,
    criterion: Literal["aicc", "aic", "bic"] = "aicc",
    log: bool | Literal["auto"] = False,
    d: int | None = None,
    D: int | None = None,
    max_p: int = 5,
    max_q: int = 5,
    max_P: int = 2,
    max_Q: int = 2,
    max_d: int = 2,
    max_D: int = 1,
    optimizer: Optimizer = None,
    chunk: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> AutoARIMA:
    """Choose and fit a seasonal ARIMA for the fine process of each series.

    Tests choose the differences. The stepwise search of Hyndman and Khandakar (2008) then chooses
    the other orders, and the mean or drift, on the exact likelihood. A series that is constant or
    too short gets a model without dynamics and a message. The options from `optimizer` on are
    those of `fit_many`.

    Args:
        data: One series, a batch, a list or dict, or a wide or long frame.
        period: The season in fine periods; 1 for none. By default it comes from the dates.
        criterion: What the search minimises.
        log: Whether to model logarithms. `"auto"` decides for each positive series.
        d, D: The numbers of plain and of seasonal differences. `None` tests for them.
        max_p, max_q: The highest AR and MA orders that are tried.
        max_P, max_Q: The same for the seasonal orders.
        max_d, max_D: The most differences that the tests may choose.
    """
    check_choice("criterion", criterion, ("aicc", "aic", "bic"))
    log = check_log(ANY, log)
    most = _bound("p", max_p), _bound("q", max_q), _bound("P", max_P), _bound("Q", max_Q)
    spans = _span("d", d, max_d, 3), _span("D", D, max_D, 1)
    options = Options(0, criterion, most, *spans, log if isinstance(log, str) else bool(log))
    if period is not None:
        options = for_period(options, check_integer("period", period, 1))
    return choose(
        read(data), options, None, chunk, Scheduler(executor, checkpoint, progress), optimizer
    )
