"""The matrices that move fields between grids."""

import numpy as np

from xdef._core.grid import Grid

_SLIVER = 1e-9  # an overlap of two cells that is only rounding


def conservative_matrices(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """``rows, columns`` such that ``rows @ field @ columns.T`` averages by area onto ``target``."""

    def overlap(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        shared = np.minimum.outer(new[1:], old[1:]) - np.maximum.outer(new[:-1], old[:-1])
        return shared.clip(min=0)

    rows = overlap(*(np.sin(np.deg2rad(grid.latitude_edges)) for grid in (source, target)))
    columns = np.sum(
        [overlap(source.longitude_edges + turn, target.longitude_edges) for turn in (-360, 0, 360)],
        axis=0,
    )
    return rows / rows.sum(1, keepdims=True), columns / columns.sum(1, keepdims=True)


def linear_matrices(source: Grid, target: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The same for bilinear interpolation. Points outside the source's cells get zero."""

    def weights(new: np.ndarray, old: tuple[float, ...], period: float | None) -> np.ndarray:
        return np.array([np.interp(new, old, unit, period=period) for unit in np.eye(len(old))])

    south, north = source.latitude_edges[[0, -1]]
    west, east = source.longitude_edges[[0, -1]]
    latitude = np.array(target.latitude)
    longitude = (np.array(target.longitude) - west) % 360 + west
    rows = weights(latitude, source.latitude, None)
    columns = weights(longitude, source.longitude, 360 if source.periodic else None)
    return (rows * ((south <= latitude) & (latitude <= north))).T, (columns * (longitude <= east)).T


def remap(
    values: np.ndarray, matrices: tuple[np.ndarray, np.ndarray], masked: bool = False
) -> np.ndarray:
    """``values`` on another grid. A cell that touches a NaN is NaN.

    In a ``masked`` field, such as sea temperature, it is the mean of its valid points instead.
    """
    rows, columns = matrices
    valid = np.isfinite(values)
    if valid.all():
        return rows @ values @ columns.T
    # A NaN times a weight of zero would spoil every cell, not only those that it touches.
    total = rows @ np.where(valid, values, 0) @ columns.T
    if not masked:
        return np.where(rows @ ~valid @ columns.T > _SLIVER, np.nan, total)
    share = rows @ valid @ columns.T
    return total / np.where(share > _SLIVER, share, np.nan)
