"""A folder of finished chunks.

`tagg-run.json` holds `format`, `version`, `software`, and the `kind`, `inputs` and `program` of the
run's `Identity`. Each `rows-FIRST-STOP.npz` is a NumPy archive with no pickle. Its `header` is that
JSON again, with the dtype and shape of each of the `leaves`; its entries `0`, `1`, ... hold their
bytes. The archive's checksums cover both. A row is a replication's number or a series' position in
the call. The header's `rows` are `[first, stop)`, and an entry `positions` lists them if they are
not that whole range in order.

Format 1 has all digests in `run`, and numbers the series of a list in the order that it fitted
them. Formats 1 and 2 lack the last two leaves of a fit, which hold its rival. Both are converted
as they are read, and their files stay as they are.
"""

import contextlib
import errno
import io
import json
import os
import zipfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from .._files import atomic_write
from .._release import release
from .._warnings import warn
from ._identity import Format1, Identity, Leaves, Positions, ProgramDigest, differences

FORMAT, VERSION = "tagg_jax.checkpoint", 3

_MANIFEST, _LOCK, _CHUNKS = "tagg-run.json", ".tagg-run.lock", "rows-*-*.npz"
_SECTIONS = {1: ("run",), 2: ("inputs", "program"), 3: ("inputs", "program")}
_READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


Header: TypeAlias = dict[str, Any]
"""The JSON at the head of each file, as the module's docstring describes it."""


class Origin(NamedTuple):
    """What computed some stored rows."""

    software: str
    program: str


class Stored(NamedTuple):
    """The contents of one file."""

    rows: Positions
    leaves: Leaves
    origin: Origin


def _software() -> str:
    return f"{release()}, {jax.default_backend()}"


def _parse(text: bytes) -> Header:
    header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("not a checkpoint")
    if not isinstance(header.get("version"), int) or header["version"] < 1:
        raise ValueError("no version")
    if not all(isinstance(header.get(name), dict) for name in _SECTIONS.get(header["version"], ())):
        raise ValueError("no run")
    return header


def _unpack(content: bytes) -> tuple[Header, Positions, Leaves]:
    with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
        # A damaged flag would send the bytes to a decompressor, whose errors pass for the disk's.
        if any(one.compress_type != zipfile.ZIP_STORED for one in archive.zip.infolist()):  # type: ignore[union-attr]
            raise ValueError("compressed")
        header = _parse(archive["header"].tobytes())
        if header["version"] > VERSION:
            return header, np.arange(0), []
        leaves = [
            archive[str(i)].view(dtype).reshape(shape)
            for i, (dtype, shape) in enumerate(header["leaves"])
        ]
        rows = archive["positions"] if header.get("listed") else np.arange(*header["rows"])
        return header, rows, leaves


def _read_chunk(path: Path) -> tuple[Header, Positions, Leaves] | None:
    """A chunk's header, rows and arrays; `None` if it is damaged both times that it is read."""
    failure = None
    for _ in range(2):
        try:
            with open(path, "rb") as file:
                content = file.read()
            return _unpack(content)
        except OSError as error:
            failure = error
        except MemoryError:
            raise
        except Exception:  # Damage shows up as any of a dozen errors from zipfile and NumPy.
            continue
    if failure is not None:
        failure.add_note(f"The chunk {path} could not be read. Nothing was changed; try again.")
        raise failure
    return None


def check_folder(folder: str | os.PathLike[str]) -> Path:
    """The path of a checkpoint, which need not exist yet."""
    path = Path(folder).expanduser()
    if not os.fspath(folder) or (path.exists() and not path.is_dir()):
        raise ValueError(f"checkpoint must be a folder, but {os.fspath(folder)!r} is not one")
    return path


class Checkpoint:
    """The folder of one run. It is made if need be, and refused if it holds another run."""

    def __init__(
        self, folder: str | os.PathLike[str], identity: Identity, program: ProgramDigest
    ) -> None:
        self.folder, self.identity = check_folder(folder), identity
        self.header = {
            "format": FORMAT,
            "version": VERSION,
            "software": _software(),
            "kind": identity.kind,
            "inputs": identity.inputs(),
            "program": program.digests,
        }
        self._claimed, self._damaged = False, list[Path]()
        self.folder.mkdir(parents=True, exist_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system lifts the lock if this process dies."""
        import filelock

        path = self.folder / _LOCK
        lock = filelock.FileLock(path, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"checkpoint {self.folder} is in use by another run, which holds the lock "
                f"{_LOCK}; wait for it to end, or choose another folder"
            ) from None
        except (OSError, NotImplementedError) as error:
            code = getattr(error, "errno", errno.ENOSYS)
            if code in _NO_LOCKS:
                warn(
                    f"checkpoint {self.folder} is on a file system without locks, so nothing "
                    "keeps a second run out of it",
                    RuntimeWarning,
                )
            # A folder that cannot be written needs no lock, and may hold a finished run.
            elif code not in _READ_ONLY or os.access(self.folder, os.W_OK):
                raise
        try:
            yield
        finally:
            if lock.is_locked:
                with contextlib.suppress(OSError):
                    path.unlink()
                lock.release()

    @cached_property
    def _format1(self) -> Format1:
        return self.identity.format1()

    def _check(self, header: Header, name: str) -> Origin:
        """Refuse a file that, by its digests, is not from this run."""
        if header["version"] > VERSION:
            raise ValueError(
                f"checkpoint {self.folder} has format version {header['version']}, but this "
                f"release reads up to {VERSION}; upgrade tagg_jax"
            )
        software = str(header.get("software", "an earlier release"))
        if header["version"] == 1:
            ours, program = self._format1.inputs, header["run"]
            same_kind = program.keys() == self._format1.names
            changed = differences(ours, {part: program.get(part) for part in ours})
        else:
            program, same_kind = header["program"], header.get("kind") == self.identity.kind
            changed = differences(self.header["inputs"], header["inputs"])
            if not changed and software == self.header["software"]:
                changed = differences(self.header["program"], program)
        if changed or not same_kind:
            raise self.refusal(f"by {name}, it differs in its {changed if same_kind else 'kind'}")
        return Origin(software, json.dumps(program, sort_keys=True))

    @property
    def origin(self) -> Origin:
        """The origin of the rows that this run writes."""
        return self._check(self.header, "")

    def refusal(self, cause: str) -> ValueError:
        """The error for a folder that holds another run."""
        return ValueError(
            f"checkpoint {self.folder} belongs to another run: {cause}. "
            "Nothing in it was changed; choose another folder, or delete this one"
        )

    def read(self) -> Iterator[Stored]:
        """Every sound chunk. The folder is not touched."""
        try:
            manifest = _parse((self.folder / _MANIFEST).read_bytes())
        except (FileNotFoundError, ValueError):
            pass
        else:
            self._check(manifest, _MANIFEST)
            self._claimed = True
        for path in sorted(self.folder.glob(_CHUNKS)):
            if (found := _read_chunk(path)) is None:
                self._damaged.append(path)
                continue
            header, rows, leaves = found
            origin = self._check(header, path.name)
            if header["version"] == 1 and self._format1.order is not None:
                rows = self._format1.order[rows]
            if header["version"] < 3:
                leaves = self.identity.from_format2(leaves)
            yield Stored(rows, leaves, origin)

    def claim(self) -> None:
        """Take the folder for this run, once its rows have been accepted, and clear out debris."""
        if not self._claimed:
            with atomic_write(self.folder / _MANIFEST) as file:
                file.write(json.dumps(self.header, indent=2).encode() + b"\n")
        for path in (*self._damaged, *self.folder.glob(f".{_CHUNKS}.*.partial")):
            path.unlink(missing_ok=True)
        if self._damaged:
            warn(
                f"checkpoint {self.folder} had {len(self._damaged)} damaged chunk(s), such as "
                f"{self._damaged[0].name}; they are computed again",
                RuntimeWarning,
            )

    def write(self, rows: Positions, leaves: Leaves) -> None:
        """Keep `rows`, none of which is stored yet."""
        first, stop, listed = int(rows.min()), int(rows.max()) + 1, bool(np.any(np.diff(rows) != 1))
        forms = [(leaf.dtype.name, leaf.shape) for leaf in leaves]
        own = {"rows": [first, stop], "listed": listed, "leaves": forms}
        arrays: dict[str, Any] = {
            str(i): np.frombuffer(leaf.tobytes(), np.uint8) for i, leaf in enumerate(leaves)
        }
        arrays["header"] = np.frombuffer(json.dumps(self.header | own).encode(), np.uint8)
        if listed:
            arrays["positions"] = rows
        path = self.folder / f"rows-{first:010d}-{stop:010d}.npz"
        # A file of format 1 may have the same name and hold other series.
        while path.exists():
            path = path.with_stem(f"{path.stem}+")
        with atomic_write(path) as file:
            np.savez(file, **arrays)
