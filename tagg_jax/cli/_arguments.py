"""What each command was given, as click has converted it. `_commands.py` says what each means.

A class has exactly the options of its command, so an option without a field fails at once.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from ..analysis.disaggregation._disaggregate import Method
    from ..analysis.outliers._signatures import Kind
    from ..data._checks import How

DriverKind = Literal["level", "square", "sign", "expansion"]

PerSeries = tuple[tuple[str | None, str], ...]
"""Values of an option, each with the series that it is for, or `None` if it is for all."""


@dataclass(kw_only=True)
class Reading:
    """The files, and the options of their reader."""

    files: tuple[str, ...]
    columns: tuple[str, ...]
    time: str | None
    series: tuple[str, ...]
    only: tuple[str, ...]
    start: str | None
    until: str | None
    finest: bool
    from_column: str | None
    to_column: str | None
    inclusive: bool | None
    sheet: str | None
    header: int | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_order: str | None
    missing: tuple[str, ...]
    empty_rows: str | None


@dataclass(kw_only=True)
class Writing:
    """Where results and messages go."""

    output: str | None
    json: bool
    plot: str | None
    progress: bool | None
    quiet: bool
    verbose: bool
    cache: bool
    save: str | None = None


@dataclass(kw_only=True)
class Observing(Reading, Writing):
    """How the values were observed, and the ARIMA of the fine series."""

    how: "How | None"
    to: Any
    """A word for the fine frequency; or the frequency itself, if a saved fit gave it."""
    k: int | None
    k_column: str | None
    every: str | None
    stamp: Literal["start", "end"] | None
    exog: str | None
    exog_columns: tuple[str, ...]
    exog_time: str | None
    exog_series: tuple[str, ...]
    exog_sheet: str | None
    exog_header: int | None
    log: bool
    auto_log: bool = False
    """Whether `--log auto` was given. `log` is then false."""
    tolerance: float | None
    order: tuple[int, ...] | None
    seasonal: tuple[int, ...] | None
    mean: bool | None
    shortest_cycle: float | None


@dataclass(kw_only=True)
class ShowArguments(Reading):
    """Those of `tagg show`."""

    json: bool


@dataclass(kw_only=True)
class FitArguments(Observing):
    """Those of `tagg fit`."""

    model: str | None
    auto: bool
    """Whether `--order auto` was given. `order` is then `None`."""
    period: int | None
    criterion: Literal["aicc", "aic", "bic"] | None
    regimes: int | None
    same_variance: bool
    lengths: tuple[int, ...] | None
    depth: int | None
    noise: bool
    trend: Literal["level", "linear", "smooth", "none"] | None
    season: tuple[tuple[float, int | None], ...]
    cycle: bool
    no_irregular: bool
    vector: bool
    unit: str | None
    driver: tuple[tuple[DriverKind, tuple[int, ...], str], ...]
    threshold: float | None
    aci_order: tuple[int, int] | None
    link: Literal["level", "log1p"] | None
    init: str | None
    fix: tuple[str, ...]
    starts: int | None
    max_steps: int | None
    cov: Literal["hessian", "opg", "sandwich", "none"]
    bootstrap: int | None
    seed: int
    forecast: int | None
    smooth: bool
    aggregate: str | None
    probabilities: bool
    components: bool
    level: float


@dataclass(kw_only=True)
class DisaggregateArguments(Observing):
    """Those of `tagg disaggregate`."""

    method: "Method"
    by_name: bool
    indicator_for: tuple[str, ...]
    rho: float | None
    intercept: bool
    criterion: Literal["proportional", "additive"] | None
    differences: int | None
    noise: float | Literal["largest"] | None
    uncertain_params: bool
    positive: bool
    reps: int | None
    seed: int
    level: float


@dataclass(kw_only=True)
class AdjustArguments(Observing):
    """Those of `tagg adjust`."""

    auto: bool
    period: int | None
    init: str | None
    seasonal_ma: str | None
    henderson: int | None
    calendar: tuple[str, ...]
    outliers: bool
    at: tuple[str, ...]
    diagnostics: bool
    level: float


@dataclass(kw_only=True)
class OutliersArguments(Observing):
    """Those of `tagg outliers`."""

    kinds: "tuple[Kind, ...]"
    alpha: float | None
    threshold: float | None
    delta: float | None
    at: tuple[str, ...]


@dataclass(kw_only=True)
class ChangeArguments(Observing):
    """Those of `tagg change`."""

    test: Literal["lr", "cusum"]
    reps: int | None
    seed: int


@dataclass(kw_only=True)
class NowcastArguments(Reading, Writing):
    """Those of `tagg nowcast`."""

    target: str | None
    at: str | None
    ahead: int
    old: tuple[str, ...]
    model: Literal["factor", "var"] | None
    factors: int | None
    lags: int | None
    shortest_cycle: float | None
    load: str | None
    transform: PerSeries
    published: bool
    how: PerSeries
    every: PerSeries
    stamp: PerSeries
    to: str | None
    level: float
    estimates: bool


@dataclass(kw_only=True)
class BalanceArguments(Reading, Writing):
    """Those of `tagg balance`."""

    identity: tuple[str, ...]
    identities: str | None
    totals: str | None
    how: "How | None"
    k: int | None
    tolerance: float | None
    positive: bool
    keep_positive: tuple[str, ...]
    se: PerSeries
    rho: PerSeries
    totals_columns: tuple[str, ...]
    totals_time: str | None
    totals_series: tuple[str, ...]
    totals_sheet: str | None
    totals_header: int | None
    level: float


@dataclass(kw_only=True)
class StudyArguments(Writing):
    """Those of `tagg study`."""

    order: tuple[int, ...]
    seasonal: tuple[int, ...] | None
    ar: tuple[float, ...] | None
    ma: tuple[float, ...] | None
    sar: tuple[float, ...] | None
    sma: tuple[float, ...] | None
    mean: float | None
    sigma: float
    k: tuple[int, ...]
    how: "How"
    n: int
    reps: int
    seed: int
    fit_order: tuple[int, ...] | None
    shortest_cycle: float | None
    checkpoint: str | None
    level: float
