"""The layout and the ticks that figures share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def panels(figure: "Figure", count: int, inches: tuple[float, float], columns: int | None = None) -> "list[Axes]":
    """Size a figure for `count` panels of this width and height, and return them."""
    columns = columns or min(count, 4 if count > 9 or count in (4, 8) else 3)
    rows = -(-count // columns)
    figure.set_size_inches(inches[0] * columns, inches[1] * rows + 0.3)
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in grid[count:]:
        spare.set_visible(False)
    return grid[:count]


def plain_log_ticks(figure: "Figure") -> None:
    """Matplotlib labels log axes in its maths markup, which is off so that a user's names may hold dollar signs."""
    from matplotlib.ticker import LogFormatter

    for panel in figure.axes:
        for axis in (panel.xaxis, panel.yaxis):
            if "log" in axis.get_scale():
                axis.set_major_formatter(lambda x, _: f"{x:g}" if 0.01 <= abs(x) < 1e4 or not x else _short(x))
                axis.set_minor_formatter(LogFormatter())


def _short(x: float) -> str:
    digits, _, power = f"{x:e}".partition("e")
    return f"{float(digits):g}e{int(power)}"
