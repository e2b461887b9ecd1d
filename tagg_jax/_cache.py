"""Programs kept on disk, so that a later process neither traces nor compiles them.

A call that involves only this package's classes is known by its arguments and our source, so its
entry is found without tracing. A call with a user's model or optimiser is traced, and known by the
traced program. Each entry is a checksum followed by a pickle.
"""

import collections
import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any, TypeAlias, cast

import equinox as eqx
import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, ArrayLike

from . import _compile
from ._compile import Program
from ._cost import inner_jaxprs, is_key, open_jaxpr
from ._files import atomic_write
from ._release import is_packaged, release
from ._warnings import DataWarning, warn

Description: TypeAlias = "bool | int | float | str | Sequence[Description] | None"

MAX_BYTES = 500_000_000
"""Beyond this the programs that were used longest ago are removed."""

_SETTINGS = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
    "default_device",
    "debug_nans",
    "debug_infs",
)
"""JAX's settings that change a program."""


@functools.cache
def _machine() -> str:
    """All that an executable depends on, besides its program."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(("model", "flags", "Feat", "CPU"))]
    except OSError:
        processor = [platform.node()]
    device = jax.local_devices()[0]
    software = jaxlib.version.__version__, eqx.__version__, np.__version__, sys.version
    hardware = platform.machine(), processor, device.device_kind, device.client.platform_version
    return repr((software, hardware, os.environ.get("XLA_FLAGS")))


def _is_ours(function: FunctionType) -> bool:
    """`is_packaged`, but for a user's wrapper, which takes the name of the function in it."""
    return is_packaged(function) and function.__globals__.get("__name__", "").startswith(
        __package__
    )


def _describe(value: Any, arrays: list[Array]) -> Description:
    """`value` in plain terms, with `arrays` collected. What holds a user's code is refused."""
    kind = type(value)
    if eqx.is_array(value):
        arrays.append(value)
        return "array"
    if value is None or kind in (bool, int, float, str):
        return value
    # A local function may close over anything.
    if kind is FunctionType and _is_ours(value) and "<" not in value.__qualname__:
        return value.__module__, value.__qualname__
    if kind is dict:
        return "dict", _describe(sorted(value.items()), arrays)
    if isinstance(value, tuple | list) and (kind in (tuple, list) or is_packaged(kind)):
        parts = list(value)
    elif dataclasses.is_dataclass(kind) and is_packaged(kind):
        parts = [getattr(value, field.name) for field in dataclasses.fields(kind)]
    else:
        raise TypeError(f"{kind.__name__} cannot be described")
    return kind.__module__, kind.__qualname__, [_describe(part, arrays) for part in parts]


def _name(call: tuple, count: int) -> str | None:
    """Words that determine the program of a call with `count` arrays, if there are any."""
    arrays: list[Array] = []
    try:
        described = _describe(call, arrays)
    except TypeError:
        return None
    # An array that is no leaf is a constant of the program.
    return repr(described) if len(arrays) == count else None


def _constants(program: Jaxpr | ClosedJaxpr) -> Iterator[ArrayLike]:
    """The arrays that a jaxpr, or any within it, closes over."""
    jaxpr = open_jaxpr(program)
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    for value in (*getattr(program, "consts", ()), *(a.val for a in atoms if type(a) is Literal)):
        yield jax.random.key_data(value) if is_key(value) else value
    for equation in jaxpr.eqns:
        for inner in inner_jaxprs(equation.params):
            yield from _constants(inner)


class Store:
    """A folder of programs."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.counts = folder, collections.Counter[str]()

    @staticmethod
    def settings() -> tuple:
        """The present values of the settings that change a program."""
        return *(getattr(jax, name).value for name in _SETTINGS), os.environ.get("TAGG_PLAIN_SCAN")

    def fetch(
        self,
        call: tuple,
        plain: Program,
        arrays: list[Array],
        options: dict[str, Any],
    ) -> Program:
        """Read the program of a function and its arguments, or compile `plain` and write it."""
        traced = functools.cache(lambda: jax.jit(plain.executable).trace(arrays))
        lower = functools.cache(lambda: traced().lower())
        text, name = functools.cache(lambda: lower().as_text()), _name(call, len(arrays))
        types = tuple(map(jax.typeof, arrays)), tuple(options.items()), self.settings()
        digest = hashlib.sha256(repr((release(), _machine(), types, name or text())).encode())
        # Recent versions of JAX keep large constants out of a program's text.
        for constant in () if name else _constants(traced().jaxpr):
            digest.update(np.asarray(constant).tobytes())
        path = self.folder / f"{digest.hexdigest()[:40]}-cache"
        if found := _read(path):
            self.counts["hits"] += 1
            return found if name else found._replace(skeleton=plain.skeleton)
        self.counts["misses"] += 1
        with _events() as events:
            program = plain._replace(executable=lower().compile(options or None))
        calls = " ".join(re.findall(r"custom_call @(\w+)", text()))
        # An executable that came from JAX's own cache loses its code if it is stored again.
        if "callback" not in calls and "/jax/compilation_cache/cache_hits" not in events:
            _write(path, program if name else program._replace(skeleton=[]), "lapack" in calls)
            prune(self.folder)
        return program


@contextlib.contextmanager
def _events() -> Iterator[set[str]]:
    """The events that JAX reports during a block."""
    events = set[str]()

    def listen(event: str, **_: str | int) -> None:
        events.add(event)

    jax.monitoring.register_event_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_listener(listen)


def _device() -> Any:
    """The device that programs are now compiled for."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _read(path: Path) -> Program | None:
    """The program in an entry; `None` if it is absent or damaged in any way."""
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        serialised, skeleton, lapack = pickle.loads(content[32:])
        if lapack:
            # JAX links LAPACK when it first lowers a call to it.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
        program = Program(
            serialize_executable.deserialize_and_load(*serialised, execution_devices=[_device()]),
            skeleton,
        )
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def _write(path: Path, program: Program, lapack: bool) -> None:
    """Keep a program if that is possible. A full disk must not cost the caller a result."""
    with contextlib.suppress(Exception):
        serialised = serialize_executable.serialize(cast(jax.stages.Compiled, program.executable))
        content = pickle.dumps((serialised, program.skeleton, lapack))
        with atomic_write(path) as file:
            file.write(hashlib.sha256(content).digest() + content)


def prune(folder: Path) -> None:
    """Keep the cache within its size. Other runs may be doing the same."""
    with contextlib.suppress(OSError):
        entries, size = [(path.stat(), path) for path in folder.glob("*-cache")], 0
        for about, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            size += about.st_size
            if size > MAX_BYTES:
                path.unlink()


def private_folder(chosen: str | os.PathLike[str] | None = None) -> Path | None:
    """The cache folder, or `None` if it cannot be trusted: the code found there is run."""
    if not (chosen := chosen or os.environ.get("TAGG_CACHE_DIR")):
        import platformdirs

        chosen = platformdirs.user_cache_path("tagg_jax", appauthor=False)
    base = Path(chosen).expanduser().absolute()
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
        warn(f"compiling afresh, as the cache cannot be used: {error}", DataWarning)
        return None
    return folder


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep traced and compiled programs on disk, so that later scripts need not compile them.

    Entries belong to one version of this package and of JAX. A damaged one is replaced, and the
    oldest go once there are 500 MB. Returns the folder that holds them. If other users can write
    there, it warns, keeps nothing and returns `None`.

    Args:
        folder: Where to keep them; by default `TAGG_CACHE_DIR`, or else the user's cache folder,
            which the `tagg` command uses too.
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise TypeError(f"folder must be the path of a folder; got {folder!r}")
    place = private_folder(folder)
    if place is None or _compile.store is None or _compile.store.folder != place:
        _compile.store = Store(place) if place else None
    return place


@contextlib.contextmanager
def stored_in(folder: Path | None) -> Iterator[Store | None]:
    """Use this cache, or none, within a block."""
    before, _compile.store = _compile.store, Store(folder) if folder else None
    try:
        yield _compile.store
    finally:
        _compile.store = before
