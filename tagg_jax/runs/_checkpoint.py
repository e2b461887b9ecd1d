"""A folder of finished chunks.

`tagg-run.json` holds `format`, `version`, `software` and `run`, the digests of the run. Each
`rows-FIRST-STOP.npz` is a NumPy archive with no pickle. Its `header` is that JSON again, with the
`rows` and the dtype and shape of each of the `leaves`; its entries `0`, `1`, ... hold their bytes.
The archive's checksums cover both.

Digests of programs and options hold for one `software` only. Chunks from another must have the same
`_LASTING` digests, and are then accepted if computing some of their rows again gives their numbers.
"""

import functools
import hashlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from .._files import atomic_write
from .._warnings import warn

FORMAT, VERSION = "tagg_jax.checkpoint", 1

_MANIFEST = "tagg-run.json"
_CHUNKS = "rows-*-*.npz"
_LASTING = ("seed", "generator", "data")

Identity: TypeAlias = dict[str, str]
"""A digest for each thing that decides the numbers, under the name that a user knows it by."""

Stored: TypeAlias = tuple[int, int, list[np.ndarray]]
"""The rows `[first, stop)`, and their arrays."""


@functools.cache
def _software() -> str:
    """A name for this package's source, the version of JAX and the kind of device."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return f"tagg_jax {source.hexdigest()[:12]}, jax {jax.__version__}, {jax.default_backend()}"


def _parse(text: bytes) -> dict[str, Any]:
    header = json.loads(text)
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("not a checkpoint")
    if not isinstance(header.get("version"), int):
        raise ValueError("no version")
    if header["version"] <= VERSION and not isinstance(header.get("run"), dict):
        raise ValueError("no run")
    return header


def _read_chunk(path: Path) -> tuple[dict[str, Any], Stored | None] | None:
    """A chunk's header and, if it is of this version, its contents; `None` if it is damaged."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _parse(archive["header"].tobytes())
                if header["version"] > VERSION:
                    return header, None
                leaves = [
                    archive[str(i)].view(dtype).reshape(shape)
                    for i, (dtype, shape) in enumerate(header["leaves"])
                ]
                first, stop = header["rows"]
                return header, (first, stop, leaves)
        except MemoryError:
            raise
        except Exception:  # Damage shows up as any of a dozen errors from zipfile and NumPy.
            return None


class Checkpoint:
    """The folder of one run. It is made if need be, and refused if it holds another run."""

    def __init__(self, folder: str | os.PathLike[str], identity: Identity) -> None:
        self.folder = Path(folder).expanduser()
        self.header = {
            "format": FORMAT,
            "version": VERSION,
            "software": _software(),
            "run": identity,
        }
        if not os.fspath(folder) or (self.folder.exists() and not self.folder.is_dir()):
            raise ValueError(f"checkpoint must be a folder, but {os.fspath(folder)!r} is not one")
        self.folder.mkdir(parents=True, exist_ok=True)

    def _check(self, header: dict[str, Any], name: str) -> None:
        if header["version"] > VERSION:
            raise ValueError(
                f"checkpoint {self.folder} has format version {header['version']}, but this "
                f"release reads up to {VERSION}; upgrade tagg_jax"
            )
        ours, theirs = self.header["run"], header["run"]
        if ours.keys() != theirs.keys():
            raise self._refusal(name, "kind")
        same_software = header.get("software") == self.header["software"]
        compared = [part for part in ours if same_software or part in _LASTING]
        if changed := [part for part in compared if ours[part] != theirs[part]]:
            raise self._refusal(name, " and ".join(changed))

    def _refusal(self, name: str, cause: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.folder} belongs to another run: by {name}, it differs in its "
            f"{cause}. Nothing in it was changed; choose another folder, or delete this one"
        )

    def _is_claimed(self) -> bool:
        try:
            header = _parse((self.folder / _MANIFEST).read_bytes())
        except (FileNotFoundError, ValueError):
            return False
        self._check(header, _MANIFEST)
        return True

    def read(self, reproduces: Callable[[Stored], bool]) -> Iterator[Stored]:
        """Every sound chunk. Only after all have proved to be this run's is the folder touched."""
        claimed, damaged, trusted = self._is_claimed(), [], [self.header["run"]]
        for path in sorted(self.folder.glob(_CHUNKS)):
            if (found := _read_chunk(path)) is None:
                damaged.append(path)
                continue
            self._check(found[0], path.name)
            assert found[1] is not None
            if found[0]["run"] not in trusted:
                if not reproduces(found[1]):
                    raise self._refusal(path.name, "results, which this call does not reproduce")
                trusted.append(found[0]["run"])
            yield found[1]
        if not claimed:
            with atomic_write(self.folder / _MANIFEST) as file:
                file.write(json.dumps(self.header, indent=2).encode() + b"\n")
        for path in (*damaged, *self.folder.glob(f".{_CHUNKS}.*.partial")):
            path.unlink(missing_ok=True)
        if damaged:
            warn(
                f"checkpoint {self.folder} had {len(damaged)} damaged chunk(s), such as "
                f"{damaged[0].name}; they are computed again",
                RuntimeWarning,
            )

    def write(self, first: int, stop: int, leaves: Sequence[np.ndarray]) -> None:
        """Keep the rows `[first, stop)`."""
        # Another run may have found the folder empty at the same moment, and claimed it since.
        self._is_claimed()
        forms = [(leaf.dtype.name, leaf.shape) for leaf in leaves]
        header = json.dumps(self.header | {"rows": [first, stop], "leaves": forms})
        arrays: dict[str, Any] = {
            str(i): np.frombuffer(leaf.tobytes(), np.uint8) for i, leaf in enumerate(leaves)
        }
        with atomic_write(self.folder / f"rows-{first:010d}-{stop:010d}.npz") as file:
            np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **arrays)
