"""Which series take the stationary path, and in chunks of what size."""

from typing import Any

import numpy as np
from jaxtyping import Int

from ..._trees import take
from ...models._base import AbstractModel
from ...models.arima._differenced import Differenced
from ...models.arima._model import ARIMA
from ...models.arima._regular import observed
from ...runs._devices import Hardware, wide_chunk
from ._tables import BUFFER, NARROW, WIDE

_MOST_FORMS = 4
"""Each window length is compiled for. With more than these, one general program is cheaper."""

_LARGE_STATE = 32
"""Beyond this the states of `WIDE` lanes, with their derivatives, leave the processor's cache."""

_LEAST_SHARE = 128
"""Fewer series than this are not worth a thread of their own."""


def by_form(model: AbstractModel, batch: Any) -> dict[Differenced | None, Int[np.ndarray, " rows"]]:
    """The rows of a batch by the process that their differences follow; `None` for the others.

    Every leaf has the batch's leading axis. A subclass of `ARIMA` may have another likelihood.
    """
    series, kinds = len(batch.values), []
    step = max(4 * BUFFER // batch.values.shape[1], 1)
    for first in range(0, series, step):
        seen = observed(take(batch, slice(first, first + step))) if type(model) is ARIMA else None
        if seen is None:
            return {None: np.arange(series)}
        kinds.append(2 * seen.k + seen.summed)
    assert isinstance(model, ARIMA)
    kind = np.concatenate(kinds)
    if len(np.unique(kind[kind > 0])) > _MOST_FORMS:
        kind[kind > 2] = 0
    return {
        Differenced(model._orders, one // 2, bool(one % 2)) if one else None: np.flatnonzero(
            kind == one
        )
        for one in np.unique(kind).tolist()
    }


def regular_shape(
    series: int, example: Any, form: Differenced, hardware: Hardware, chunk: int | None
) -> tuple[int, int]:
    """The series in a chunk and the lanes that search them, for series shaped like `example`."""
    n = len(example.values)
    if hardware.memory is not None:
        size = lanes = wide_chunk(series, n, hardware.slots, hardware.memory)
    else:
        lanes = NARROW if series <= NARROW else WIDE if form.size <= _LARGE_STATE else 2 * NARROW
        most = max(BUFFER // (n + 8), 2 * lanes)
        slots = min(hardware.slots, max(series // _LEAST_SHARE, 1))
        size = -(-series // (slots * -(-series // (slots * most))))
    return min(size if chunk is None else chunk, series), lanes
