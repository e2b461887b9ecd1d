"""Accounting identities as text, such as `gdp = c + i + exports - imports`."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ._inputs import chosen

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_END = r"\s*(?=[-+=]|$)"


def _terms(text: str, names: Sequence[str]) -> tuple[dict[str, float], float]:
    """The weights of the series on the left side, and the constant on the right.

    The longest known name is tried first, so a name may hold spaces, signs or digits.
    """
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    series = rf"(?:(?P<weight>{_NUMBER})\s*\*\s*)?(?P<name>{known}){_END}"
    term = re.compile(rf"\s*(?P<sign>[-+]?)\s*(?:{series}|(?P<constant>{_NUMBER}){_END})", re.I)
    weights, constant, side, at = dict[str, float](), 0.0, 1, 0
    while at < len(text):
        if not (found := term.match(text, at)):
            if word := re.split(r"[-+=]", text[at:].lstrip("+- "))[0].rpartition("*")[2].strip():
                chosen(names, word, "series")
            break
        sign, at = -side if found["sign"] == "-" else side, found.end()
        if found["name"]:
            name = chosen(names, found["name"], "series")
            weights[name] = weights.get(name, 0.0) + sign * float(found["weight"] or 1)
        else:
            constant -= sign * float(found["constant"])
        if side > 0 and text[at : at + 1] == "=" and at + 1 < len(text):
            side, at = -1, at + 1
    if at < len(text) or side > 0 or not any(weights.values()):
        raise ValueError("expected series on the sides of one '=', as in 'net = gross - 0.2*tax'")
    return weights, constant


def read_identities(
    given: Sequence[str], path: str | None, names: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray] | None:
    """A row of weights for each identity, labelled by its text, and the right-hand sides."""
    lines = Path(path).read_text("utf-8-sig").splitlines() if path else []
    lines = [line for line in map(str.strip, lines) if line and not line.startswith("#")]
    if path and not lines:
        raise ValueError(f"{path} holds no identity")
    found = {}
    for text in [*map(str.strip, given), *lines]:
        try:
            found[text] = _terms(text, names)
        except ValueError as error:
            raise ValueError(f"in the identity {text!r}, {error}") from None
    if not found:
        return None
    weights, constants = zip(*found.values(), strict=True)
    return pd.DataFrame(list(weights), pd.Index(list(found))), np.array(constants)
