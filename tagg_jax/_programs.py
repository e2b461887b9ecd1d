"""The compiled programs that a process holds. Those used longest ago are released.

A program takes a few hundred memory maps, and Linux ends a process that has over 65,530.
"""

import collections
import gc
import threading
import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

T = TypeVar("T")

MOST = 400
"""The most programs that are held."""

_CROWDED, _ROOMY = 0.75, 0.5
"""Shares of the system's limit on memory maps. Releasing starts at the first and goes on to the
second, well below it, since each release takes a full collection of garbage."""

_UNCHECKED = 8
"""Programs compiled or stored between two counts of the maps. A count takes up to 30 ms."""

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def _share_of_maps() -> float:
    """How much of its limit on memory maps this process uses; 0 on a system that has none."""
    try:
        return _MAPS.read_bytes().count(b"\n") / int(_LIMIT.read_text())
    except (OSError, ValueError):
        return 0.0


class Programs:
    """Programs by key."""

    def __init__(self) -> None:
        self._held: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._building = weakref.WeakValueDictionary[Hashable, AbstractContextManager[bool]]()
        self._lock, self._unchecked = threading.RLock(), 0
        register_backend_cache(self, "the programs of tagg_jax")
        jax.monitoring.register_event_duration_secs_listener(self._note)

    def __len__(self) -> int:
        return len(self._held)

    def _note(self, event: str, duration_secs: float, **_: str | int) -> None:
        self._unchecked += event.endswith("backend_compile_duration")

    def cache_clear(self) -> None:
        """Release every program. `jax.clear_caches()` calls this."""
        self._held = collections.OrderedDict()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """The program of a key. Threads that want the same one wait for a single `build`."""
        with self._lock:
            if self._unchecked >= _UNCHECKED:
                self._make_room()
            held = self._held
            if (found := held.get(key)) is not None:
                held.move_to_end(key)
                return found
            turn = self._building.setdefault(key, threading.RLock())
        with turn:
            found = self._held.get(key) or build()
            with self._lock:
                held, self._unchecked = self._held, self._unchecked + 1
                held[key] = found
                while len(held) > MOST:
                    held.popitem(last=False)
        return found

    def _make_room(self) -> None:
        held, self._unchecked = self._held, 0
        if _share_of_maps() < _CROWDED:
            return
        for _ in range(len(held) // 2):
            held.popitem(last=False)
        gc.collect()
        if _share_of_maps() > _ROOMY:
            # The rest are JAX's own: operations outside `jit`, and calls under `vmap` or `grad`.
            jax.clear_caches()
            gc.collect()


programs = Programs()
