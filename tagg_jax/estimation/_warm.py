"""`init=fits`: earlier estimates as the starts of series that may have come, gone or moved."""

from collections import Counter

import jax
import numpy as np

from ..batch._names import Names
from ..models._objective import Params
from ._fit import Fit


def earlier_estimates(earlier: Fit, names: Names, size: int) -> tuple[Params, bool]:
    """A row of parameters for each of `size` series, and whether some have none and hold NaN.

    Named series are matched by name, and others by position.
    """
    params = jax.device_get(earlier.params)
    if not earlier._batched:
        return params, not np.isfinite(earlier.loglik)
    if earlier.names == names and len(earlier) == size:
        rows = np.arange(size)
    elif earlier.names and names:
        counts = Counter(earlier.names) | Counter(names)
        if repeated := [name for name in names if counts[name] > 1]:
            raise ValueError(f"init matches series by name, but {repeated[0]!r} is repeated")
        places = {name: i for i, name in enumerate(earlier.names)}
        rows = np.array([places.get(name, -1) for name in names])
    elif len(earlier) == size:
        rows = np.arange(size)
    else:
        raise ValueError(
            f"init has {len(earlier)} fits for {size} series; both need names to be matched"
        )

    def matched(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf, np.full_like(leaf[:1], np.nan)])[rows]

    return jax.tree.map(matched, params), bool(np.isnan(matched(np.asarray(earlier.loglik))).any())
