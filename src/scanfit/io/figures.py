"""The layout that figures of many panels share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def panels(figure: "Figure", count: int, inches: tuple[float, float]) -> "list[Axes]":
    """Size a figure for `count` panels of this width and height, and return them."""
    columns = min(count, 4 if count > 9 or count in (4, 8) else 3)
    rows = -(-count // columns)
    figure.set_size_inches(inches[0] * columns, inches[1] * rows + 0.3)
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in grid[count:]:
        spare.set_visible(False)
    return grid[:count]
