"""Running the chunks of a batch on every core, with a progress bar."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax

_CHUNKS = (1, 16, 128, 512)
"""The chunk sizes that are compiled for: few, so that calls share programs."""

_CHUNK_VALUES = 1 << 20
_TILE_VALUES = 1 << 15


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def chunk_shape(rows: int, values: int) -> tuple[int, int]:
    """The rows in a chunk and in a tile, for `rows` rows that each hold `values` numbers."""
    affordable = [size for size in _CHUNKS if size * values <= _CHUNK_VALUES] or [1]
    share = -(-rows // cores())
    chunk = next((size for size in affordable[1:] if size * 2 >= share), affordable[-1])
    tile = next((width for width in (16, 4) if width * values <= _TILE_VALUES), 1)
    return chunk, min(tile, chunk)


def run_chunks(
    compute: Callable[[int], Any], sizes: Sequence[int], *, progress: bool | None, unit: str
) -> list[Any]:
    """`compute(i)` for each chunk, as NumPy arrays. `sizes` gives the rows of each chunk.

    With `progress=None` a bar appears on a terminal once the work has taken two seconds.
    """
    from tqdm.auto import tqdm

    hidden = None if progress is None else not progress
    with (
        tqdm(total=sum(sizes), unit=unit, disable=hidden, delay=0 if progress else 2) as bar,
        ThreadPoolExecutor(cores()) as pool,
    ):
        places = {pool.submit(lambda i=i: jax.device_get(compute(i))): i for i in range(len(sizes))}
        try:
            for done in as_completed(places):
                done.result()
                bar.update(sizes[places[done]])
        finally:
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in places]
