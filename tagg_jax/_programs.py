"""The compiled programs that a process holds. Those used longest ago are released.

A program takes a few hundred memory maps, and Linux ends a process that has over 65,530.
"""

import collections
import gc
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend.backend import register_backend_cache

T = TypeVar("T")

MOST = 400
"""The most programs that are held."""

_SHARE = 0.6
"""The share of the system's limit on memory maps from which programs are released."""

_MAPS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def _is_crowded() -> bool:
    """Whether this process nears the limit on memory maps, on a system that has one."""
    try:
        return _MAPS.read_bytes().count(b"\n") > _SHARE * int(_LIMIT.read_text())
    except (OSError, ValueError):
        return False


class Programs:
    """Programs by key."""

    def __init__(self) -> None:
        self._held: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._building = weakref.WeakValueDictionary[Hashable, Any]()
        self._lock, self._compiled = threading.RLock(), False
        register_backend_cache(self, "the programs of tagg_jax")
        jax.monitoring.register_event_duration_secs_listener(self._note)

    def __len__(self) -> int:
        return len(self._held)

    def _note(self, event: str, *_: Any, **__: Any) -> None:
        self._compiled |= event.endswith("backend_compile_duration")

    def cache_clear(self) -> None:
        """Release every program. `jax.clear_caches()` calls this."""
        self._held = collections.OrderedDict()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """The program of a key. Threads that want the same one wait for a single `build`."""
        with self._lock:
            if self._compiled:
                self._make_room()
            held = self._held
            if (found := held.get(key)) is not None:
                held.move_to_end(key)
                return found
            turn = self._building.setdefault(key, threading.RLock())
        with turn:
            found = self._held.get(key) or build()
            with self._lock:
                self._held[key], self._compiled = found, True
        return found

    def _make_room(self) -> None:
        held, self._compiled = self._held, False
        while len(held) > MOST:
            held.popitem(last=False)
        if not _is_crowded():
            return
        for _ in range(len(held) // 2):
            held.popitem(last=False)
        gc.collect()
        if _is_crowded():
            # The rest are JAX's own: operations outside `jit`, and calls under `vmap` or `grad`.
            jax.clear_caches()
            gc.collect()


programs = Programs()
