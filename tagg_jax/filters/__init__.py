"""The mathematics, as pure functions of plain arrays."""
