"""The hardware that a run gets, and the sizes of chunks and tiles that suit it."""

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import jax

from .._cost import Cost

_CHUNKS = (1, 16, 128, 512)
"""The chunk sizes that fits are compiled for on the CPU: few, so that calls share programs."""

_TILES = (8, 4, 1)
"""The widths at which the fits of a chunk run side by side on the CPU, best first."""

_CHUNK_VALUES = 1 << 20
"""The most numbers in the data of a chunk of fits, which bounds the memory that a thread takes."""

_TILE_VALUES = 1 << 15
"""The most numbers in the data of a tile: 256 kB, so that it stays in a core's cache."""

_LANES, _CACHED = 32, 1 << 18
"""The rows of a traced function that run side by side on the CPU, and the most numbers in one of
their arrays."""

_MOST_LANES = 256
"""Rows so cheap that calling costs more than computing get more lanes. So do rows that hold a
search: with several series for each of its own lanes, few wait for the slowest."""

_CALL, _THREAD = 1 << 18, 1 << 24
"""The numbers that could be computed in the time that a call takes, and that repay a thread."""

_MOST_ROWS, _MOST_WORK, _MOST_OUTPUTS = 1 << 14, 1 << 32, 1 << 22
"""The most rows in such a chunk on the CPU, and the most numbers that it computes and returns."""

_CHUNKS_A_SLOT = 4
"""With several chunks for each core, none waits long for the last."""

_WIDEST = 1 << 16
"""The most rows that an accelerator takes at once."""

_BYTES_A_VALUE = 512
"""Less memory than programs take for each number in a row, so a wider chunk is not worth trying.

The compiled program then says how many of a chunk's rows fit at once; see `_memory`.
"""

_ASSUMED_MEMORY = 4 << 30
"""The memory of an accelerator that does not report its own."""


class Device(Protocol):
    """What is used of `jax.Device`, which has no type of its own."""

    platform: str

    def memory_stats(self) -> dict[str, int] | None: ...


class Hardware(NamedTuple):
    """What computes the chunks."""

    slots: int
    """How many chunks run at once."""
    memory: int | None = None
    """The bytes of the smallest accelerator; `None` on the CPU."""
    backend: str = "cpu"
    """JAX's default backend, for which programs are traced."""


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def local_devices() -> list[Device]:
    """Every device of this process, or the one that `jax.default_device` has chosen."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return jax.local_devices() if chosen is None else [chosen]


def device_memory(device: Device) -> int | None:
    """The bytes of an accelerator; `None` for a CPU."""
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_MEMORY


def local_hardware() -> Hardware:
    """The hardware of this process."""
    devices = local_devices()
    sizes = [size for device in devices if (size := device_memory(device))]
    slots = len(devices) if sizes else max(cores(), len(devices))
    return Hardware(slots, min(sizes, default=None), jax.default_backend())


_busy: Counter[Device] = Counter()
_lock = threading.Lock()


@contextlib.contextmanager
def idlest_device(devices: list[Device]) -> Iterator[Device]:
    """Make the device with the fewest running chunks this thread's default."""
    with _lock:
        device = min(devices, key=_busy.__getitem__)
        _busy[device] += 1
    try:
        # Naming the only device would compile again what has been compiled without the name.
        only = [device] == jax.local_devices()
        with contextlib.nullcontext() if only else jax.default_device(device):
            yield device
    finally:
        with _lock:
            _busy[device] -= 1


def power_below(size: float) -> int:
    """The largest power of two that does not exceed `size`, or 1."""
    return 1 << (max(int(size), 1).bit_length() - 1)


def wide_chunk(rows: int, values: int, slots: int, memory: int) -> int:
    """As many rows as an accelerator may hold, but no more than its share of them."""
    share = -(-rows // slots)
    held = power_below(memory / (_BYTES_A_VALUE * max(values, 1)))
    return min(held, power_below(2 * share - 1), _WIDEST)


def chunk_shape(
    rows: int, values: int, hardware: Hardware, chunk: int | None = None
) -> tuple[int, int]:
    """The fits in a chunk and in a tile, for `rows` series that each hold `values` numbers.

    `chunk` is the caller's choice of the first.
    """
    if hardware.memory is not None:
        size = tile = wide_chunk(rows, values, hardware.slots, hardware.memory)
    else:
        affordable = [size for size in _CHUNKS if size * values <= _CHUNK_VALUES] or [1]
        share = -(-rows // hardware.slots)
        size = next((size for size in affordable[1:] if size * 2 >= share), affordable[-1])
        tile = next((width for width in _TILES if width * values <= _TILE_VALUES), 1)
    size = size if chunk is None else min(chunk, rows)
    return size, min(tile, size)


def map_shape(
    cost: Cost, rows: int, hardware: Hardware, chunk: int | None = None, *, once: bool = True
) -> tuple[int, int]:
    """The rows in a chunk and in a tile, for a traced function of one row.

    Args:
        chunk: The caller's choice of the first.
        once: Whether the program serves this call alone, so that its tile may follow `rows`.
    """
    if hardware.memory is not None:
        wide = wide_chunk(rows, cost.largest, hardware.slots, hardware.memory)
        size = min(chunk or wide, rows)
        return size, min(size, wide) if once else wide
    if cost.searches:
        most = min(max(power_below(rows / hardware.slots), _LANES), _MOST_LANES)
    else:
        most = _LANES if once else min(max(power_below(_CALL / max(cost.work, 1)), 16), _MOST_LANES)
    tile = min(
        power_below(_CACHED / cost.largest), most, power_below(2 * rows - 1) if once else most
    )
    if chunk is not None:
        return min(chunk, rows), min(tile, chunk)
    share = rows / (_CHUNKS_A_SLOT * hardware.slots)
    share = share if once else max(share, _THREAD / max(cost.work, 1))
    limits = (_MOST_ROWS, _MOST_WORK / max(cost.work, 1), _MOST_OUTPUTS / max(cost.outputs, 1))
    return max(power_below(min(share, *limits)), tile), tile
