"""What the user says about a file."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

Note = Callable[[str], None]
"""Takes a remark on something that was left out, filled in or assumed."""

_CHOICES = {
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "empty_rows": ("skip", "missing"),
    "frequencies": ("finest", "all"),
}


@dataclasses.dataclass
class ReadOptions:
    """The keywords of `read_table`, checked. `keep` names columns that are values in any case."""

    time: str | Literal[False] | None = None
    series: Sequence[str] = ()
    columns: Sequence[str] = ()
    sheet: str | int | None = None
    header: int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: Sequence[str] = ()
    empty_rows: str | None = None
    fill: bool = True
    frequencies: str = "finest"
    keep: Sequence[str] = ()
    windows: bool | Sequence[str] | None = False
    """`None` reads windows if the table has them, unless they are plain calendar periods."""
    loose_periods: bool = True
    """Whether windows count as calendar periods that are only as long as those."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}; got {value!r}")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 0):
            raise ValueError(
                f"header must be a line number from 1, or 0 for none; got {self.header!r}"
            )
        if not isinstance(self.windows, bool | None) and np.shape(self.windows) != (2,):
            raise ValueError(f"windows must be True or two names of columns; got {self.windows!r}")
        if self.windows and (self.time is not None or self.frequencies == "all"):
            raise ValueError(
                "windows= dates the rows, so it goes with neither time= nor frequencies="
            )
        for name in ("series", "columns", "missing", "keep"):
            given = getattr(self, name)
            listed = () if given is None else [given] if np.ndim(given) == 0 else given
            setattr(self, name, tuple(map(str, listed)))
