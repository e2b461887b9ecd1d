"""Round sizes, and limits that lie above real use and are checked before any work starts."""

MAX_STATE = 800
"""Entries in a filter's state."""

MAX_VECTOR_STATE = 200
"""Entries in the state of a model of several variables."""

MAX_VARIABLES = 500
"""Variables in one model."""

MAX_PARAMETERS = 2_500
"""Entries in the parameters of a model of several variables."""

MAX_WINDOW = 1_000_000
"""Fine periods in one window."""

MAX_GRID = 20_000_000
"""Fine periods that a filter or projection walks through one by one."""

MAX_OVERLAP = 400
"""Windows that cover one fine period."""

MAX_DENSE = 10_000
"""Rows of a dense covariance matrix."""

MAX_CELLS = 500_000_000
"""Entries of any one working array (4 GB)."""

_LONGEST_PADDED = 1 << 20
"""A longer length is not rounded: see `round_length`."""


def check_size(what: str, size: int, limit: int, advice: str = "") -> None:
    """Raise if `size` is beyond `limit`."""
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {advice}".strip())


def bucket(size: int) -> int:
    """Round up to 1, 2, 3, 4, 6, 8, 12, 16, ..., so that similar sizes share a compilation."""
    if size <= 0:
        return 0
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if power * 3 >= size * 4 else power


def round_length(length: int) -> int:
    """The one rule for the rows of data, a grid or a horizon: a `bucket`, and at least 32.

    A very long one stays as it is, since padding it would cost more than compiling.
    """
    return length if length > _LONGEST_PADDED else max(bucket(length), 32)


def round_closely(length: int) -> int:
    """Round up by at most a sixteenth, for a batch that pays for its padding many times over."""
    return length + -length % (1 << max(length.bit_length() - 5, 0))
