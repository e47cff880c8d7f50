"""Scalp maps, nose up and left on the left."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator

MIN_ELECTRODES = 6


def flatten(positions_m: np.ndarray) -> np.ndarray:
    """Azimuthal equidistant projection about the centre of the best-fitting sphere."""
    design = np.column_stack([2 * positions_m, np.ones(len(positions_m))])
    centre = np.linalg.lstsq(design, (positions_m**2).sum(axis=1), rcond=None)[0][:3]
    x, y, z = (positions_m - centre).T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    flat = polar[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])
    return flat / max(polar.max() * 1.05, np.pi / 2)


def can_map(positions_m: np.ndarray | None) -> bool:
    return positions_m is not None and np.isfinite(positions_m).all(axis=1).sum() >= MIN_ELECTRODES


def draw_map(axes: Axes, values: np.ndarray, positions_m: np.ndarray, title: str = "") -> None:
    """Red is positive, and the scale ends at the largest value; NaN rows are left out."""
    placed = np.isfinite(positions_m).all(axis=1) & np.isfinite(values)
    points = flatten(positions_m[placed])
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 48)] * 2), axis=-1).reshape(-1, 2)
    # The smoothing keeps two channels at one position solvable.
    spline = RBFInterpolator(points, values[placed], kernel="linear", smoothing=1e-3)
    limit = float(np.abs(values[placed]).max()) or 1.0
    image = axes.imshow(
        spline(grid).reshape(48, 48),
        extent=(-1, 1, -1, 1),
        origin="lower",
        cmap="RdBu_r",
        vmin=-limit,
        vmax=limit,
        interpolation="bilinear",
    )
    outline = Circle((0, 0), 1, fill=False, linewidth=0.8)
    axes.add_patch(outline)
    image.set_clip_path(outline)
    axes.plot([-0.12, 0, 0.12], [0.99, 1.13, 0.99], "k", linewidth=0.8)
    axes.plot(*points.T, "k.", markersize=1.2)
    axes.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.15))
    axes.set_title(title, fontsize=9, y=1, parse_math=False)
    axes.set_axis_off()
