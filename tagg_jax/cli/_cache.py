"""JAX's persistent compilation cache, in a folder that only this user can write."""

import collections
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from ._messages import Console, note

MAX_BYTES = 500_000_000
"""Beyond this the programs that were used longest ago are removed."""

_EVENT = "/jax/compilation_cache/"


def private_folder() -> Path | None:
    """The cache folder, or `None` if it cannot be trusted: JAX runs the code it finds there."""
    chosen = os.environ.get("TAGG_CACHE_DIR")
    base = Path(chosen) if chosen else platformdirs.user_cache_path("tagg_jax", appauthor=False)
    folder = base / "compiled"
    try:
        for one in (base, folder):
            one.mkdir(mode=0o700, parents=True, exist_ok=True)
            about = one.stat()
            if hasattr(os, "getuid") and (about.st_uid != os.getuid() or about.st_mode & 0o022):
                raise PermissionError(f"other users can write to {one}")
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"{folder} is read-only")
    except OSError as error:
        note(f"compiling afresh, as the cache cannot be used: {error}")
        return None
    return folder


def prune(folder: Path) -> None:
    """Keep the cache within its size. Other runs may be doing the same."""
    with contextlib.suppress(OSError):
        entries, size = [(path.stat(), path) for path in folder.glob("*-cache")], 0
        for about, path in sorted(entries, key=lambda entry: -entry[0].st_atime):
            size += about.st_size
            if size > MAX_BYTES:
                path.unlink()


@contextlib.contextmanager
def caching(wanted: bool, console: Console) -> Iterator[None]:
    """Keep and reuse the programs that the block compiles. A user's own JAX cache is respected."""
    own = jax.config.values["jax_compilation_cache_dir"]
    folder = private_folder() if wanted and not own else None
    # Even the smallest programs are kept: a run compiles dozens of them.
    settings = {
        "jax_compilation_cache_dir": (own or (folder and str(folder))) if wanted else None,
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    counts: collections.Counter[str] = collections.Counter()

    def count(event: str, **_: Any) -> None:
        counts[event.removeprefix(_EVENT)] += 1

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    jax.monitoring.register_event_listener(count)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_listener(count)
        apply(before)
    if folder and counts["cache_misses"]:
        prune(folder)
    if console.verbose and (place := settings["jax_compilation_cache_dir"]):
        hits, misses = counts["cache_hits"], counts["cache_misses"]
        console.status(f"compilation cache: {hits} hits, {misses} misses, in {place}")
