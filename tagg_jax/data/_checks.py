"""Turning what users pass into arrays, with errors that name the argument and the position."""

import numbers
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._trees import is_traced, when_known
from ..statespace._windows import HOWS as HOWS, How as How
from ._frames import TimesLike, Values, as_pandas, refuse_categories


def check_choice(name: str, value: Any, choices: Sequence[str | int | None]) -> Any:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str | int | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def per_column(
    name: str, value: Any, default: Any, count: int, columns: tuple[Hashable, ...] | None
) -> list[Any]:
    """One setting for each column, from one for all, a list, or a dict by column name."""
    if isinstance(value, Mapping):
        labels = columns or tuple(range(count))
        if unknown := [key for key in value if key not in labels]:
            raise ValueError(
                f"{name} names {unknown[0]!r}, which is not among the columns {labels}"
            )
        return [value.get(label, default) for label in labels]
    if np.ndim(value) == 0:
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries, but y has {count} columns")
    return list(np.asarray(value, object))


def check_integer(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as a Python integer of at least `minimum`."""
    scalar = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(scalar, jnp.ndarray) and not is_traced(scalar) and scalar.ndim == 0:
        scalar = scalar.item()
    if isinstance(scalar, bool) or not isinstance(scalar, numbers.Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(scalar) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
    return int(scalar)


def find_variable(variable: Hashable, names: Sequence[Hashable], count: int) -> int:
    """The position of one of `count` variables, which is given by name or by position."""
    if variable in names:
        return names.index(variable)
    if isinstance(variable, int | np.integer) and 0 <= variable < count:
        return int(variable)
    shown = ", ".join(map(repr, (names or range(count))[:12])) + ", ..." * (count > 12)
    raise ValueError(f"there is no variable {variable!r} among {shown}")


def find_variables(given: Hashable | Sequence[Hashable], names: Sequence[Hashable]) -> list[int]:
    """The distinct positions of one variable, or of a list of them."""
    listed = given if isinstance(given, list | tuple | range) and given not in names else [given]
    found = [find_variable(one, names, len(names)) for one in listed]
    if not found:
        raise ValueError("a list of variables must not be empty")
    return list(dict.fromkeys(found))


def position(name: str, index: Sequence[int]) -> str:
    """An entry as a user would index it."""
    return f"{name}[{', '.join(map(str, index))}]" if len(index) else name


@when_known
def refuse_where(
    bad: ArrayLike,
    name: str,
    values: ArrayLike,
    rule: str,
    label: Callable[[int], str] | None = None,
) -> None:
    """Raise at the first entry where `bad` holds. `label` describes a place on the last axis."""
    if not np.any(bad):
        return
    index = tuple(int(i) for i in np.argwhere(np.asarray(bad))[0])
    place = position(name, index) + (label(index[-1]) if label and index else "")
    value = np.broadcast_to(values, np.shape(bad))[index]
    raise ValueError(f"{name} must {rule}, but {place} is {value:g}")


@when_known
def require_finite(name: str, values: ArrayLike) -> None:
    refuse_where(~np.isfinite(values), name, values, "be finite")


def as_floats(name: str, values: Any) -> Any:
    """A float64 array with NaN for `None`, `pd.NA` and masked entries.

    Known values become a NumPy copy, so they stay known when a jitted function closes over them.
    """
    # The common case comes first, since lists of thousands of series pass through here.
    if type(values) is np.ndarray and values.dtype.kind in "biuf":
        return values.astype(float)
    if is_traced(values):
        return jnp.asarray(values, dtype=float)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    values = as_pandas(values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths") from error
    if array.dtype.kind in "biuf":
        return array.astype(float)
    if array.dtype.kind not in "OUS":
        raise TypeError(f"{name} must hold real numbers; got dtype {array.dtype}")
    array, result = np.asarray(values, dtype=object), np.empty(array.shape)
    absent = getattr(sys.modules.get("pandas"), "NA", None)
    for index, entry in np.ndenumerate(array):
        if entry is None or entry is absent:
            result[index] = np.nan
        elif isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, complex):
            result[index] = cast(float, entry)
        else:
            raise TypeError(f"{name} must hold numbers, but {position(name, index)} is {entry!r}")
    return result


def as_regressors(name: str, values: Values) -> Any:
    """`as_floats` for explanatory variables, among which categories are a mistake."""
    refuse_categories(name, table := as_pandas(values))
    return as_floats(name, table)


def as_counts(name: str, values: TimesLike, limit: int) -> Any:
    """An int64 array of whole numbers from 0 to `limit`.

    Traced entries cannot raise. Invalid ones become -1, which makes every result NaN.
    """
    whole = values if type(values) is np.ndarray and values.dtype.kind in "iu" else None
    if whole is not None and whole.size and whole.min() >= 0 and whole.max() <= limit:
        return whole.astype(np.int64)
    array = as_floats(name, values)
    if is_traced(array):
        valid = (array >= 0) & (array <= limit) & (array == jnp.round(array))
        return jnp.where(valid, array, -1).astype(int)
    refuse_where(~(array == np.round(array)), name, array, "hold whole numbers")
    refuse_where(array < 0, name, array, "not be negative")
    refuse_where(array > limit, name, array, f"not exceed the limit of {limit:,}")
    return array.astype(np.int64)


def as_parameter(name: str, value: Values | None, shape: tuple[int, ...] | None) -> Any:
    """A finite parameter of a given shape (`None`: any vector). Left out, it is zero or empty."""
    if value is None:
        return np.zeros(shape if shape is not None else 0)
    array = as_floats(name, value)
    if shape is None:
        shape = (array.size,)
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name} must have shape {shape} in this model; got {array.shape}")
    require_finite(name, array)
    return array.reshape(shape)
