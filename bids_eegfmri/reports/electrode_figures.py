"""The scalp from several sides, with its electrodes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import ndimage

from bids_eegfmri.electrodes import Electrodes
from bids_eegfmri.electrodes.scalp import Scalp
from bids_eegfmri.reports.style import CLEAN, MARK, new_figure, panel

# Title, direction to the viewer, direction of up on the page, and what lies left and right on it.
_VIEWS = (
    ("From above", (0, 0, 1), (0, 1, 0), "L", "R"),
    ("From behind", (0, -1, 0.2), (0, 0.2, 1), "L", "R"),
    ("From the left", (-1, 0, 0), (0, 0, 1), "front", "back"),
    ("From the right", (1, 0, 0), (0, 0, 1), "back", "front"),
    ("From the front", (0, 1, 0.3), (0, -0.3, 1), "R", "L"),
)
_HALF_WIDTH_MM = 120
_PIXEL_MM = 1.5
_DETECTED: dict[str, Any] = {"marker": "o", "color": CLEAN, "markersize": 4, "linestyle": ""}
_ESTIMATED: dict[str, Any] = {
    "marker": "D",
    "color": MARK,
    "markersize": 4.5,
    "linestyle": "",
    "mfc": "none",
}
_UNNAMED: dict[str, Any] = {"marker": "x", "color": "black", "markersize": 5, "linestyle": ""}


def scalp_views(found: Electrodes) -> Figure:
    """Five labelled views, or one small row of them where there is nothing to label."""
    columns, rows = (2, 3) if found.names else (5, 1)
    figure = new_figure(5.0 * rows if found.names else 2.5)
    for index, (title, towards, up, left, right) in enumerate(_VIEWS):
        row, column = divmod(index, columns)
        box = (column / columns + 0.01, 1 - (row + 1) / rows, 1 / columns - 0.02, 0.9 / rows)
        axes = panel(figure, box, title)
        frame = np.array([np.cross(up, towards), up, towards], float)
        frame /= np.linalg.norm(frame, axis=1, keepdims=True)
        extent = (-_HALF_WIDTH_MM, _HALF_WIDTH_MM, -_HALF_WIDTH_MM, _HALF_WIDTH_MM)
        shaded = _render(found.scalp, frame)
        axes.imshow(shaded, cmap="gray", vmin=0, vmax=1, origin="lower", extent=extent)
        for x, side in ((0.02, left), (0.98, right)):
            axes.text(x, 0.95, side, ha="left" if x < 0.5 else "right", transform=axes.transAxes)
        _mark(axes, found, frame)
        axes.set_axis_off()
    if found.names:
        legend = {
            f"detected ({found.detected.sum()})": _DETECTED,
            f"estimated ({(~found.detected).sum()})": _ESTIMATED,
            f"protrusion without a channel ({len(found.unnamed_mm)})": _UNNAMED,
        }
        handles = [Line2D([], [], label=label, **style) for label, style in legend.items()]
        figure.legend(handles=handles, loc="center", bbox_to_anchor=(0.75, 0.17), frameon=False)
    return figure


def _render(scalp: Scalp, frame: np.ndarray) -> np.ndarray:
    """The skin and its relief, lit from the viewer's upper left.

    Eyes, nose and mouth are left out, so that a report does not show a face.
    """
    directions = scalp.grid.directions
    face = (directions[:, 1] > np.abs(directions[:, 0])) & (directions[:, 2] < -0.15)
    shown = scalp.seen & (directions[:, 2] > -0.8) & ~face
    skin = (directions * scalp.radius_mm[:, None])[shown] @ frame.T
    size = round(2 * _HALF_WIDTH_MM / _PIXEL_MM)
    pixels = np.clip((skin[:, 1::-1] + _HALF_WIDTH_MM) / _PIXEL_MM, 0, size - 1).astype(int)
    nearest = np.full((size, size), -np.inf)
    np.maximum.at(nearest, tuple(pixels.T), np.where(skin[:, 2] > -10, skin[:, 2], -np.inf))
    filled = np.isfinite(nearest)
    covered = ndimage.binary_closing(filled, iterations=2)
    depth = ndimage.gaussian_filter(np.where(filled, nearest, 0), 1)
    depth /= ndimage.gaussian_filter(filled.astype(float), 1) + 1e-9

    centres = (np.arange(size) + 0.5) * _PIXEL_MM - _HALF_WIDTH_MM
    rays = np.stack([*np.meshgrid(centres, centres), depth], axis=-1) @ frame
    relief = np.clip(scalp.grid.lookup(scalp.relief_mm, rays), 0, 5)
    facing = scalp.grid.lookup(scalp.normals, rays) @ frame.T @ [-0.25, 0.3, 0.92]
    up, right = np.gradient(relief)
    shade = 0.55 + 0.27 * facing + 0.03 * relief + 0.1 * (right - up)
    return np.where(covered, np.clip(shade, 0, 1), 1)


def _mark(axes: Axes, found: Electrodes, frame: np.ndarray) -> None:
    def facing(points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        view = (points_mm - found.scalp.centre_mm) @ frame.T
        return view, view[:, 2] / np.linalg.norm(view, axis=1)

    view, cosine = facing(found.unnamed_mm)
    if found.outcome != "no_electrodes":
        axes.plot(*view[cosine > 0.15, :2].T, **_UNNAMED)
    view, cosine = facing(found.positions_mm)
    for which, style in ((found.detected, _DETECTED), (~found.detected, _ESTIMATED)):
        axes.plot(*view[which & (cosine > 0.15), :2].T, **style)
    for index in np.flatnonzero(cosine > (0.5 if len(view) > 140 else 0.35)):
        axes.text(
            view[index, 0],
            view[index, 1] + 3,
            found.names[index],
            ha="center",
            fontsize=6.5 if len(view) > 140 else 8,
            parse_math=False,
        )
