"""The stepwise search for outliers, at given ARMA coefficients."""

import numpy as np
from jaxtyping import Bool

from ._effects import Scan, scores, signature, studentise

_MAD = 1.4826
_MOST = 0.2
"""The largest share of the observations that may be called outliers."""


def most_outliers(found: Scan) -> int:
    """How many outliers the search may add."""
    return min(max(int(_MOST * found.spare), 1), int(found.spare) - 2)


def _strongest(strength: np.ndarray) -> tuple[int, int]:
    """Of outliers that the data cannot tell apart, the first kind and then the last period."""
    tied = strength >= strength.max() * (1 - 1e-7)
    kind = int(np.argmax(tied.any(0)))
    return int(np.flatnonzero(tied[:, kind])[-1]), kind


def search(found: Scan, kinds: Bool[np.ndarray, " 4"], threshold: float) -> list[tuple[int, int]]:
    """Positions and kinds, by forward selection and then backward elimination.

    Going forward, a robust scale keeps outliers from masking each other. Going back, the ordinary
    scale of the joint regression keeps the false alarms at their nominal rate.
    """
    residuals, basis = np.array(found.residuals), np.asarray(found.basis)
    information, counted = np.array(found.information), np.asarray(found.probe.precision) > 0
    allowed = np.asarray(found.searched)[:, None] & kinds
    chosen, columns, newest = [], [], np.zeros(len(residuals))
    negligible = 1e-20 * (residuals @ residuals)
    while len(chosen) < most_outliers(found) and (squares := residuals @ residuals) > negligible:
        products = np.asarray(scores(found, np.column_stack([residuals, newest])))
        information -= products[..., 1] ** 2
        visible = allowed & (information > found.least)
        z = np.abs(products[..., 0]) / np.sqrt(np.where(visible, information, np.inf))
        best = _strongest(z)
        t = studentise(z[best], squares, found.spare - len(chosen), found.sigma, np)
        robust = _MAD * np.median(np.abs(residuals[counted])) if found.sigma is None else 0
        if not (t > threshold or z[best] > threshold * robust > 0):
            break
        chosen.append(best)
        columns.append(np.asarray(signature(found, *map(np.asarray, best))))
        newest = columns[-1]
        for _ in range(2):
            newest = newest - basis @ (newest @ basis)
        newest = newest / np.linalg.norm(newest)
        residuals, basis = (
            residuals - newest * (newest @ residuals),
            np.column_stack([basis, newest]),
        )
    return sorted(_significant(found, chosen, columns, threshold))


def _significant(found: Scan, chosen: list, columns: list, threshold: float) -> list:
    if not chosen:
        return chosen
    design = np.column_stack(columns)
    design = design - found.basis @ (found.basis.T @ design)
    orthogonal, triangle = np.linalg.qr(design)
    target = found.residuals @ orthogonal
    squares = ((found.residuals - orthogonal @ target) ** 2).sum()
    root = np.linalg.inv(triangle)
    size, cov = root @ target, root @ root.T
    while chosen:
        z = np.abs(size) / np.sqrt(np.diagonal(cov))
        i = int(np.argmin(z))
        scale = (
            np.sqrt(squares / (found.spare - len(chosen))) if found.sigma is None else found.sigma
        )
        if z[i] > threshold * scale:
            break
        # Dropping a term is the restriction that its size is zero.
        gain, rest = cov[i] / cov[i, i], np.arange(len(chosen)) != i
        size, cov = (size - gain * size[i])[rest], (cov - np.outer(gain, cov[i]))[rest][:, rest]
        squares += z[i] ** 2
        del chosen[i]
    return chosen
