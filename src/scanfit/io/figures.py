"""The layout and the ticks that figures share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARGIN_INCHES = 0.3  # for a title or a legend
_PLAIN_TICKS = (0.01, 1e4)  # between these, a number is no longer written out than with an exponent


def panels(figure: "Figure", count: int, inches: tuple[float, float], columns: int | None = None) -> "list[Axes]":
    """Size a figure for `count` panels of this width and height, and return them."""
    columns = columns or _panels_across(count)
    rows = -(-count // columns)
    figure.set_size_inches(inches[0] * columns, inches[1] * rows + _MARGIN_INCHES)
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in grid[count:]:
        spare.set_visible(False)
    return grid[:count]


def _panels_across(count: int) -> int:
    """Three; or four, where that fills the rows or three would make more than three of them."""
    return 4 if count > 9 or count in (4, 8) else min(count, 3)


def plain_log_ticks(figure: "Figure") -> None:
    """Matplotlib labels log axes in its maths markup, which is off so that a user's names may hold dollar signs."""
    from matplotlib.ticker import LogFormatter

    for panel in figure.axes:
        for axis in (panel.xaxis, panel.yaxis):
            if "log" in axis.get_scale():
                axis.set_major_formatter(lambda x, _: _short(x))
                axis.set_minor_formatter(LogFormatter())


def _short(x: float) -> str:
    if not x or _PLAIN_TICKS[0] <= abs(x) < _PLAIN_TICKS[1]:
        return f"{x:g}"
    digits, _, power = f"{x:e}".partition("e")
    return f"{float(digits):g}e{int(power)}"
