"""What the pictures share: axes, legends, colours and fields."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from scanfit.runtime.arrays import Floats, Ints

INCHES = (4.1, 3.0)
MOST_FIELDS = 12
_MOST_IN_LEGEND = 20
_LEGEND_LETTERS = 56  # that fit above a panel
_HANDLE_LETTERS = 7  # the room that an entry takes beside its text
_DISTINCT_COLOURS = 10
_MOST_CELLS_PER_VALUE = 4  # an image that would be emptier is drawn as dots
# Values need a log axis if they span this factor, and on a linear one this share of them would lie in its lowest part.
_WIDE, _CROWD, _LOWEST_PART = 200, 0.3, 0.03
_LOG_MARGIN = 1.6  # the factor by which a logarithmic time reaches beyond the data
_STEADY_GAP = 0.12  # of the axis: how far beyond the last time the steady state is drawn


def legend(axes: Axes) -> None:
    """Above the panel, where it can hide nothing."""
    labels = axes.get_legend_handles_labels()[1]
    if 0 < len(labels) <= _MOST_IN_LEGEND:
        columns = max(_LEGEND_LETTERS // (max(map(len, labels)) + _HANDLE_LETTERS), 1)
        style: dict[str, Any] = {"borderaxespad": 0, "handlelength": 1.2, "columnspacing": 1.0, "handletextpad": 0.4}
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=7, **style)


def colour_of(number: int, count: int) -> Any:
    return f"C{number}" if count <= _DISTINCT_COLOURS else colormaps["turbo"]((number + 0.5) / count)


def legend_of_experiments(figure: Figure, names: Sequence[str]) -> None:
    """Below all the panels."""
    if 1 < len(names) <= _MOST_IN_LEGEND:
        handles = [Line2D([], [], color=colour_of(e, len(names)), marker="o", markersize=3) for e in range(len(names))]
        room = _LEGEND_LETTERS * figure.get_figwidth() / INCHES[0]
        columns = max(int(room // (max(map(len, names)) + 2 * _HANDLE_LETTERS)), 1)
        figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False, fontsize=8)


def needs_log(values: Floats) -> bool:
    values = np.unique(values[np.isfinite(values)])
    if not len(values) or values[0] <= 0:
        return False
    return bool(values[-1] > _WIDE * values[0] and np.mean(values < _LOWEST_PART * values[-1]) >= _CROWD)


class TimeAxis:
    """Logarithmic if the times need that, and with the steady state a little beyond the last time."""

    def __init__(self, times: Floats, name: str) -> None:
        self._name = name
        finite = times[np.isfinite(times)]
        self.has_steady = len(finite) < len(times)
        self._span = (finite.min(), finite.max()) if len(finite) else None
        self._least = finite[finite > 0].min() if needs_log(finite[finite != 0]) else None
        low, high = self._span or (0.0, 0.0)
        if self._least:
            self._steady = high * (high / self._least) ** _STEADY_GAP
        else:
            self._steady = high + _STEADY_GAP * (high - min(low, 0) or 1.0)

    def __call__(self, times: Floats) -> Floats:
        return np.where(times == np.inf, self._steady, times)

    def apply(self, axes: Axes) -> None:
        """Once all is drawn."""
        axes.set_xlabel(self._name)
        if self._least and self._span:
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(self._least)), linscale=0.5)
            right = self._steady if self.has_steady else self._span[1]
            axes.set_xlim(self._span[0] / _LOG_MARGIN or -self._least / 5, right * _LOG_MARGIN)
            axes.minorticks_off()
        if self.has_steady:
            limits = axes.get_xlim()
            ticks = [tick for tick in axes.get_xticks() if self._span and limits[0] <= tick <= self._span[1]]
            axes.set_xticks(ticks)
            place = axes.get_xaxis_transform()
            axes.annotate("\N{INFINITY}", (self._steady, 0), (0, -7), place, "offset points", ha="center", va="top")
            axes.set_xlim(limits)


def lines(
    axes: Axes, times: Floats, experiment: Ints, values: Floats, names: tuple[str, ...], linewidth: float
) -> None:
    """A colour for each column of `values`, with a break between experiments."""
    breaks = np.flatnonzero(np.diff(experiment)) + 1
    axes.plot(
        np.insert(times, breaks, np.nan),
        np.insert(values, breaks, np.nan, axis=0),
        label=list(names) if len(names) > 1 else names[0],
        linewidth=linewidth,
    )
    legend(axes)


def field(axes: Axes, times: Floats, positions: Floats, values: Floats, names: tuple[str, str], **style: Any) -> None:
    """Values over space and time: as an image if they fill a grid, and as dots if not."""
    (rows, when), (columns, where) = (np.unique(column, return_inverse=True) for column in (times, positions))
    if len(rows) * len(columns) <= _MOST_CELLS_PER_VALUE * len(values):
        cells = when * len(columns) + where
        size = len(rows) * len(columns)
        with np.errstate(invalid="ignore"):
            image = np.bincount(cells, values, size) / np.bincount(cells, minlength=size)
        drawn: Any = axes.pcolormesh(columns, rows, image.reshape(len(rows), -1), rasterized=True, **style)
    else:
        drawn = axes.scatter(positions, times, 12, values, **style)
    axes.figure.colorbar(drawn, ax=axes)
    axes.set(xlabel=names[1], ylabel=names[0])
