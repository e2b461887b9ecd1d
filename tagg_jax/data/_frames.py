"""Frames of any library as pandas objects, with their dates as a pandas index of dates."""

import datetime
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeGuard, TypeVar, Union, overload

import numpy as np

from .._typing import DateLike, ForeignFrame, Numbers

if TYPE_CHECKING:
    import pandas as pd

    from ._frequencies import AbstractFrequency

Pandas: TypeAlias = Union["pd.Series", "pd.DataFrame"]
DatedIndex: TypeAlias = Union["pd.DatetimeIndex", "pd.PeriodIndex"]

Values: TypeAlias = Union[Numbers, "pd.Index", ForeignFrame]
"""Numbers in an array, a list, or a frame or column of any library."""

TimesLike: TypeAlias = Values | Sequence[DateLike]
"""Numbers or dates."""

Labelled: TypeAlias = Pandas | ForeignFrame
"""A frame or column of any library."""

T = TypeVar("T")
PerVariable: TypeAlias = T | Sequence[T] | Mapping[Any, T]
"""A setting for all variables, one for each in order, or some by name."""

TimeUnit: TypeAlias = str | datetime.timedelta | np.timedelta64

FrequencyLike: TypeAlias = Union[str, "pd.offsets.BaseOffset", "AbstractFrequency"]
"""A pandas alias or offset, or a word such as `"monthly"`."""

_ARRAYS = ("builtins", "numpy", "jax", "jaxlib", "tagg_jax")
"""Libraries without frames, whose objects need not make us import narwhals."""
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d.*)?"


@overload
def is_pandas(value: object, kind: Literal["Series"]) -> "TypeGuard[pd.Series]": ...
@overload
def is_pandas(value: object, kind: Literal["DataFrame"]) -> "TypeGuard[pd.DataFrame]": ...
@overload
def is_pandas(value: object, kind: None = None) -> TypeGuard[Pandas]: ...
def is_pandas(value: object, kind: str | None = None) -> bool:
    """Whether `value` is a Series or DataFrame (or just `kind`), without importing pandas."""
    pandas = sys.modules.get("pandas")
    kinds = (kind,) if kind else ("Series", "DataFrame")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, k) for k in kinds))


def in_pandas(value: Any) -> Any:
    """A frame or series of polars, Arrow or a like library in pandas. Anything else as it is."""
    library = type(value).__module__.partition(".")[0]
    if library in _ARRAYS or library == "pandas" or is_pandas(value):
        return value
    if library == "pyarrow" and hasattr(value, "to_pandas"):
        return value.to_pandas()  # narwhals knows Arrow's tables, but not its batches and arrays.
    import narwhals.stable.v2 as nw

    found = nw.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    return found.to_pandas() if isinstance(found, nw.DataFrame | nw.Series) else value


def as_pandas(value: Any) -> Any:
    """A frame or series in pandas, indexed by its dates if it has any; anything else as it is.

    The one column of dates in a frame whose rows are merely numbered becomes its index.
    """
    value = in_pandas(value)
    if not is_pandas(value):
        return value
    index = as_dates(value.index)
    if is_pandas(value, "DataFrame") and index.dtype.kind in "iu":
        others = [j for j, dtype in enumerate(value.dtypes) if dtype.kind not in "biuf"]
        found = {j: as_dates(value.iloc[:, j], text=True) for j in others}
        dated = [j for j in others if is_dated(found[j])]
        if len(dated) > 1:
            raise ValueError(
                f"the frame has several columns of dates, {list(value.columns[dated])}; keep the "
                "one that dates the values"
            )
        if dated:
            index, value = found[dated[0]], value.iloc[:, np.arange(value.shape[1]) != dated[0]]
    return value if index is value.index else value.set_axis(index)


def as_series(value: Any) -> Any:
    """`as_pandas`, where one series is wanted: a frame with one column of values gives that."""
    value = as_pandas(value)
    return value.iloc[:, 0] if is_pandas(value, "DataFrame") and value.shape[1] == 1 else value


def with_dates(value: Any) -> Any:
    """`as_pandas`, where the index is wanted as dates and so may also spell them as text."""
    value = as_pandas(value)
    if not is_pandas(value) or is_dated(value.index):
        return value
    return value.set_axis(as_dates(value.index, text=True))


def is_dated(index: object) -> TypeGuard[DatedIndex]:
    """Whether an index holds time stamps or periods."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(index, pandas.DatetimeIndex | pandas.PeriodIndex)


def as_dates(labels: Any, *, text: bool = False) -> "pd.Index":
    """Labels as a pandas index: a `DatetimeIndex` or `PeriodIndex` if they are dates of any type.

    With `text`, ISO dates such as `"2020-01-31"` count too.
    """
    import pandas as pd

    labels = in_pandas(labels)
    index = labels
    if not isinstance(index, pd.Index):
        index = pd.Index(labels if is_pandas(labels) else np.asarray(labels))
    if is_dated(index) or index.nlevels > 1 or index.dtype.kind in "biufcm":
        return index
    plain = index.astype(object)
    kind = pd.api.types.infer_dtype(plain.dropna())
    if kind == "period":
        return pd.PeriodIndex(plain) if len({p.freq for p in plain.dropna()}) == 1 else index
    if kind == "string" and text and plain.dropna().str.fullmatch(_ISO_DATE).all():
        try:
            plain = plain.map(pd.Timestamp, "ignore")
        except ValueError:
            return index
    elif kind not in ("date", "datetime", "datetime64"):
        return index
    zones = {str(getattr(one, "tzinfo", None)) for one in plain.dropna()}
    if "None" in zones and len(zones) > 1:
        raise ValueError("some of the dates have a time zone and others have none")
    stamps = [None if gone else one for one, gone in zip(plain, plain.isna(), strict=True)]
    return pd.DatetimeIndex(pd.to_datetime(stamps, utc=len(zones) > 1), name=index.name)


def refuse_categories(name: str, values: Values) -> None:
    """Raise if a regressor is categorical: its codes are no quantities, unless 0 and 1."""
    columns: Any = values.items() if is_pandas(values, "DataFrame") else [(None, values)]
    for label, column in columns:
        dtype = getattr(column, "dtype", None)
        if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
            dtype = in_pandas(column.array.__arrow_array__()).dtype
        if not set(getattr(dtype, "categories", ())) <= {0, 1}:
            raise TypeError(
                f"{name}{f' column {label!r}' * bool(label)} is categorical. Give a column for "
                "each category but one, as pandas.get_dummies(..., drop_first=True) does, or "
                "convert it to numbers if it is a quantity"
            )
