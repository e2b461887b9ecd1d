"""The progress bar of a call."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


class Progress:
    """One bar for all the runs of a call. `tqdm` is slow to load, so it waits to be needed.

    With `wanted=None` it appears on a terminal, once the work has taken two seconds.
    """

    def __init__(self, wanted: bool | None) -> None:
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._wanted, self._shown = wanted, watched if wanted is None else wanted
        self._bar: "tqdm | None" = None

    def expect(self, unit: str, done: int, total: int) -> None:
        """Add a run of `total` rows, of which some may be `done`."""
        if self._bar is not None:
            self._bar.total, self._bar.unit = self._bar.total + total, f" {unit}"
            self.advance(done)
        elif self._shown:
            from tqdm.auto import tqdm

            # tqdm reads `disable=None` as "only on a terminal".
            disable, delay = (False, 0) if self._wanted else (None, 2)
            self._bar = tqdm(
                total=total, initial=done, unit=f" {unit}", disable=disable, delay=delay
            )

    def advance(self, rows: int) -> None:
        """Count some more rows as done."""
        if self._bar is not None:
            self._bar.update(rows)

    def close(self) -> None:
        """End the bar's line."""
        if self._bar is not None:
            self._bar.close()
