"""The hardware that a run gets, and the sizes of chunks and tiles that suit it."""

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

_CHUNKS = (1, 16, 128, 512)
"""The chunk sizes that fits are compiled for on the CPU: few, so that calls share programs."""

_TILES = (8, 4, 1)
"""The widths at which the fits of a chunk run side by side on the CPU, best first."""

_CHUNK_VALUES = 1 << 20
_TILE_VALUES = 1 << 15

_WIDEST = 1 << 16
"""The most rows that an accelerator takes at once."""

_BYTES_A_VALUE = 512
"""Accelerator memory set aside for each number in a row: its derivatives and working copies."""

_ASSUMED_MEMORY = 4 << 30
"""The memory of an accelerator that does not report its own."""


class Hardware(NamedTuple):
    """What computes the chunks."""

    slots: int
    """How many chunks run at once."""
    memory: int | None = None
    """The bytes of the smallest accelerator; `None` on the CPU."""


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def local_devices() -> list[Any]:
    """Every device of this process, or the one that `jax.default_device` has chosen."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return jax.local_devices() if chosen is None else [chosen]


def local_hardware() -> Hardware:
    """The hardware of this process."""
    devices = local_devices()
    if devices[0].platform == "cpu":
        return Hardware(max(cores(), len(devices)))
    limits = ((device.memory_stats() or {}).get("bytes_limit") for device in devices)
    return Hardware(len(devices), min(limit or _ASSUMED_MEMORY for limit in limits))


_busy: Counter[Any] = Counter()
_lock = threading.Lock()


@contextlib.contextmanager
def idlest_device(devices: list[Any]) -> Iterator[None]:
    """Make the device with the fewest running chunks this thread's default."""
    with _lock:
        device = min(devices, key=_busy.__getitem__)
        _busy[device] += 1
    try:
        # Naming the only device would compile again what has been compiled without the name.
        only = [device] == jax.local_devices()
        with contextlib.nullcontext() if only else jax.default_device(device):
            yield
    finally:
        with _lock:
            _busy[device] -= 1


def power_below(size: float) -> int:
    """The largest power of two that does not exceed `size`, or 1."""
    return 1 << (max(int(size), 1).bit_length() - 1)


def wide_chunk(rows: int, values: int, slots: int, memory: int) -> int:
    """As many rows as an accelerator holds, but no more than its share of them."""
    share = -(-rows // slots)
    held = power_below(memory / (_BYTES_A_VALUE * max(values, 1)))
    return min(held, power_below(2 * share - 1), _WIDEST)


def chunk_shape(rows: int, values: int, hardware: Hardware) -> tuple[int, int]:
    """The fits in a chunk and in a tile, for `rows` series that each hold `values` numbers."""
    if hardware.memory is not None:
        chunk = wide_chunk(rows, values, hardware.slots, hardware.memory)
        return chunk, chunk
    affordable = [size for size in _CHUNKS if size * values <= _CHUNK_VALUES] or [1]
    share = -(-rows // hardware.slots)
    chunk = next((size for size in affordable[1:] if size * 2 >= share), affordable[-1])
    tile = next((width for width in _TILES if width * values <= _TILE_VALUES), 1)
    return chunk, min(tile, chunk)
