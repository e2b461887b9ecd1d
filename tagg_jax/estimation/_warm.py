"""`init=fits`: earlier estimates as the starts of series that may have come, gone or moved."""

import jax
import numpy as np

from ..batch._batch import Batch
from ..batch._matching import check_history, matched_rows
from ..models._objective import Params
from ._fit import Fit


def earlier_estimates(earlier: Fit, batch: Batch) -> tuple[Params, bool]:
    """A row of parameters for each series of `batch`, and whether some have none and hold NaN.

    Named series are matched by name, and others by position.
    """
    params = jax.device_get(earlier.params)
    if not earlier._batched:
        return params, not np.isfinite(earlier.loglik)
    rows = matched_rows(earlier.names, len(earlier), batch.names, batch.size)
    check_history(Batch(jax.device_get(earlier.data)), batch, rows)

    def matched(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf, np.full_like(leaf[:1], np.nan)])[rows]

    return jax.tree.map(matched, params), bool(np.isnan(matched(np.asarray(earlier.loglik))).any())
