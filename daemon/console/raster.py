"""Reduces a frame to a small grid. Each square takes its highest cell, so no target is lost."""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Indices

MOST_COLUMNS, MOST_ROWS, MOST_SQUARES = 2048, 256, 2**17


class Grid(NamedTuple):
    first_cell: int
    cells: int
    bins: int  # the length of the Doppler axis

    @property
    def bins_per_row(self) -> int:
        return -(-self.bins // MOST_ROWS)

    @property
    def rows(self) -> int:
        return -(-self.bins // self.bins_per_row)

    @property
    def cells_per_column(self) -> int:
        return -(-self.cells // min(MOST_COLUMNS, MOST_SQUARES // self.rows))

    @property
    def columns(self) -> int:
        return -(-self.cells // self.cells_per_column)


class Raster:
    """Values on a grid, NaN where it is blank. Each message may cover only a part of the range."""

    def __init__(self, grid: Grid, dtype: type = np.float32, flat: bool = False) -> None:
        """A `flat` raster has the grid's columns, but only one row."""
        self.grid = grid
        self.values: Array = np.full((1 if flat else grid.rows, grid.columns), np.nan, dtype)
        """(rows, columns): the maxima since `renew`. Row 0 has the most negative Doppler bin."""
        self._stale = np.zeros(grid.columns, bool)

    def renew(self) -> None:
        """Start a new picture. Each column keeps its old values until it is next drawn."""
        self._stale[:] = True

    def draw(self, ranges: Indices, values: Array) -> None:
        """`values` is (Doppler bins, range cells), and `ranges` gives those cells' indices."""
        grid, order = self.grid, np.argsort(ranges, kind="stable")
        places = (ranges[order] - grid.first_cell) // grid.cells_per_column
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        columns, values = places[firsts], np.fft.fftshift(values, axes=0).take(order, axis=1)
        if len(values) > len(self.values):
            values = np.fmax.reduceat(values, range(0, grid.bins, grid.bins_per_row))
        if len(columns) < len(ranges):
            values = np.fmax.reduceat(values, firsts, axis=1)
        if len(columns) == grid.columns and self._stale.all():
            self.values[:] = values
        else:
            self.values[:, columns[self._stale[columns]]] = np.nan
            self.values[:, columns] = np.fmax(self.values[:, columns], values)
        self._stale[columns] = False
