"""One look for all figures."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness.
RAW = "#8c8c8c"
GRADIENT = "#e69f00"
CLEAN = "#0072b2"
MARK = "#d55e00"
OTHERS = ("#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def new_figure(height_in: float) -> Figure:
    return Figure(figsize=(11, height_in))


def panel(figure: Figure, box: tuple[float, float, float, float], title: str = "") -> Axes:
    """Axes at a fixed place (left, bottom, width, height); automatic layout doubles the time."""
    axes = figure.add_axes(box)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.set_title(title, loc="left", fontsize=10, y=1, parse_math=False)
    return axes
