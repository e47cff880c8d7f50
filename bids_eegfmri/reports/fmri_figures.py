"""Head movement, registration, the design matrix and maps on the anatomy."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from scipy import ndimage

from bids_eegfmri.glm.conditions import EventTrain
from bids_eegfmri.glm.design import Design
from bids_eegfmri.glm.first_level import Result
from bids_eegfmri.glm.maps import over_lags
from bids_eegfmri.motion.confounds import OUTLIER_FD_MM, brain_mask
from bids_eegfmri.motion.rigid import Grid, transform_points
from bids_eegfmri.reports import style

MAX_CLUSTERS = 3
_SIDES = (("P", "A"), ("L", "R"), ("L", "R"))


def motion_figure(confounds: Mapping[str, np.ndarray], tr_s: float) -> Figure:
    figure = style.new_figure(5.2)
    fd_mm = confounds["framewise_displacement"]
    times_s = np.arange(len(fd_mm)) * tr_s
    panels = [
        style.panel(figure, (0.06, bottom, 0.86, 0.22), title)
        for bottom, title in (
            (0.72, "Translation (mm)"),
            (0.41, "Rotation (degrees)"),
            (0.10, "Framewise displacement (mm)"),
        )
    ]
    for axes, kind, scale in zip(panels, ("trans", "rot"), (1, 180 / np.pi), strict=False):
        for axis, colour in zip("xyz", style.OTHERS, strict=False):
            axes.plot(times_s, scale * confounds[f"{kind}_{axis}"], color=colour, lw=1, label=axis)
        low, high = axes.get_ylim()
        # A still head should look still.
        axes.set_ylim(min(low, -0.5), max(high, 0.5))
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    panels[2].plot(times_s, fd_mm, color="black", lw=1)
    panels[2].axhline(OUTLIER_FD_MM, color=style.MARK, lw=0.8, ls="--")
    panels[2].set_ylim(bottom=0)
    panels[2].set_xlabel("Time in the scan (s)", fontsize=9)
    for axes in panels:
        axes.set_xlim(0, times_s[-1])
    return figure


class _Planes:
    """Cuts along the world's axes, through a box around some points, with left on the left."""

    def __init__(self, points_mm: np.ndarray):
        self.low, self.high = points_mm.min(axis=0), points_mm.max(axis=0)
        self.half_mm = (self.high - self.low).max() / 2 + 18

    def cut(
        self, volume: np.ndarray, affine: np.ndarray, axis: int, at_mm: float, order: int = 1
    ) -> np.ndarray:
        steps = np.linspace(-self.half_mm, self.half_mm, 200)
        across, up = (other for other in range(3) if other != axis)
        points = np.zeros((200, 200, 3)) + (self.low + self.high) / 2
        points[..., across] += steps
        points[..., up] += steps[:, None]
        points[..., axis] = at_mm
        indices = np.moveaxis(transform_points(np.linalg.inv(affine), points), -1, 0)
        return ndimage.map_coordinates(volume, indices, float, order, mode="grid-constant")

    def pixel(self, point_mm: np.ndarray, axis: int) -> np.ndarray:
        offset = np.delete(point_mm - (self.low + self.high) / 2, axis)
        return (offset / self.half_mm + 1) * 199 / 2


def _show(axes: Axes, cut: np.ndarray, brightest: float, axis: int, at_mm: float) -> None:
    axes.imshow(cut, cmap="gray", origin="lower", vmin=0, vmax=brightest)
    axes.set_axis_off()
    for x, y, text, align in (
        (0.02, 0.5, _SIDES[axis][0], "left"),
        (0.98, 0.5, _SIDES[axis][1], "right"),
        (0.02, 0.03, f"{'xyz'[axis]} = {at_mm:.0f}", "left"),
    ):
        axes.text(x, y, text, color="white", fontsize=8, ha=align, transform=axes.transAxes)


def _brightest(volume: np.ndarray) -> float:
    sample = volume[::2, ::2, ::2]
    return max(float(np.quantile(sample[sample >= np.median(sample)], 0.995)), 1e-6)


def registration_figure(
    bold: np.ndarray, bold_grid: Grid, t1w: np.ndarray, t1w_grid: Grid, matrix: np.ndarray
) -> Figure:
    """The T1w image above the mean BOLD image, with the same BOLD contours on both."""
    figure = style.new_figure(3.7)
    affine = matrix @ bold_grid.affine
    mask = brain_mask(bold)
    planes = _Planes(transform_points(affine, np.argwhere(mask)))
    # Relative to its surroundings, or the contours would follow the coil's sensitivity.
    around = [
        ndimage.gaussian_filter(v, bold_grid.sigma_voxels(40)) for v in (bold * mask, 1.0 * mask)
    ]
    relative = bold * around[1] / np.maximum(around[0], 1e-6)
    levels = [0.55, 1.2]
    rows = ((t1w, t1w_grid.affine, _brightest(t1w)), (bold, affine, _brightest(bold)))
    for column, (axis, share) in enumerate(
        ((0, 0.35), (0, 0.55), (1, 0.35), (1, 0.6), (2, 0.5), (2, 0.7))
    ):
        at_mm = planes.low[axis] + share * (planes.high - planes.low)[axis]
        outline = planes.cut(relative, affine, axis, at_mm)
        for row, (volume, to_world, brightest) in enumerate(rows):
            axes = figure.add_axes((column / 6, 0.5 - row / 2, 1 / 6, 0.5))
            _show(axes, planes.cut(volume, to_world, axis, at_mm), brightest, axis, at_mm)
            axes.contour(outline, levels, colors=[style.MARK, style.OTHERS[4]], linewidths=0.6)
    return figure


def design_figure(design: Design) -> Figure:
    """The matrix with time across, under each condition's regressor at the lag nearest 0."""
    columns = design.columns()
    conditions = design.conditions[:6]
    matrix_in = min(0.13 * len(columns), 7) + 0.3
    height_in = 0.9 * len(conditions) + matrix_in + 0.85
    figure = style.new_figure(height_in)
    tr_s, times_s = design.basis.clock.tr_s, design.basis.times_s
    end_s = len(times_s) * tr_s
    nearest = int(np.argmin(np.abs(design.basis.lags_s)))
    for row, condition in enumerate(conditions, 1):
        box = (0.16, 1 - 0.9 * row / height_in, 0.82, 0.6 / height_in)
        name = design.terms[condition.label][nearest].column
        axes = style.panel(figure, box, f"{condition.name} (column {name})")
        axes.plot(times_s, columns[name], color=style.CLEAN, lw=1)
        if isinstance(condition, EventTrain):
            ends_s = condition.onsets_s + condition.durations_s
            along = axes.get_xaxis_transform()
            axes.vlines(condition.onsets_s, 0, 0.25, style.MARK, lw=1, transform=along)
            axes.hlines(0.12 + 0 * ends_s, condition.onsets_s, ends_s, style.MARK, transform=along)
        axes.set_xlim(0, end_s)
        axes.tick_params(labelbottom=False)

    matrix = np.array(list(columns.values()))
    matrix[:-1] -= matrix[:-1, design.kept].mean(axis=1, keepdims=True)
    matrix /= np.maximum(np.abs(matrix[:, design.kept]).max(axis=1, keepdims=True), 1e-12)
    matrix[:, ~design.kept] = np.nan
    box = (0.16, 0.5 / height_in, 0.82, matrix_in / height_in)
    axes = style.panel(figure, box, "All columns, scaled; censored volumes in orange")
    axes.imshow(
        matrix,
        cmap=colormaps["gray"].with_extremes(bad=style.GRADIENT),
        vmin=-1,
        vmax=1,
        aspect="auto",
        interpolation="nearest",
        extent=(0, end_s, len(columns) - 0.5, -0.5),
    )
    step = -(-len(columns) // 55)
    axes.set_yticks(range(0, len(columns), step), list(columns)[::step], fontsize=7)
    axes.set_xlabel("Time in the scan (s)", fontsize=9)
    return figure


def map_figure(
    result: Result, background: np.ndarray, background_grid: Grid, to_background: np.ndarray
) -> Figure:
    """Three cuts through each of the strongest clusters, and its peak's z at every lag."""
    estimate, threshold = result.estimate, result.threshold_z
    z = over_lags(estimate.z)[0]
    affine = to_background @ estimate.grid.affine
    voxels_mm = transform_points(estimate.grid.affine, np.argwhere(estimate.mask))
    planes = _Planes(transform_points(to_background, voxels_mm))
    peaks = list(_peaks(result, z))
    height_in = 2.85 * len(peaks) + 0.55
    figure = style.new_figure(height_in)
    top = max(float(np.abs(z).max()), threshold + 1)
    colours = _beyond_threshold(threshold, top)
    volume, brightest = estimate.volume(z), _brightest(background)
    for row, (title, voxel) in enumerate(peaks, 1):
        bottom, height = 1 - 2.85 * row / height_in, 2.55 / height_in
        figure.text(0.01, bottom + 1.03 * height, title, fontsize=10, parse_math=False)
        point = transform_points(to_background, voxels_mm[voxel])
        for axis in range(3):
            axes = figure.add_axes((0.01 + 0.235 * axis, bottom, 0.232, height))
            cut = planes.cut(background, background_grid.affine, axis, point[axis])
            _show(axes, cut, brightest, axis, point[axis])
            cut = planes.cut(volume, affine, axis, point[axis], order=0)
            cut = np.ma.masked_inside(cut, -threshold, threshold)
            shown = axes.imshow(
                cut, cmap=colours, origin="lower", vmin=-top, vmax=top, interpolation="nearest"
            )
            if result.clusters:
                axes.plot(*planes.pixel(point, axis), "o", ms=22, mfc="none", mec="white", mew=0.7)
        axes = style.panel(figure, (0.77, bottom + 0.16 * height, 0.21, 0.74 * height), "z by lag")
        axes.axhspan(-threshold, threshold, color=style.RAW, alpha=0.2, lw=0)
        axes.plot(estimate.lags_s, estimate.z[:, voxel], "o-", color=style.CLEAN, ms=4)
        axes.set_xticks(estimate.lags_s[:: -(-len(estimate.lags_s) // 9)])
        axes.set_xlabel("Lag (s); + is later", fontsize=8)
    bar = figure.add_axes((0.16, 0.3 / height_in, 0.4, 0.12 / height_in))
    figure.colorbar(shown, bar, orientation="horizontal").ax.tick_params(labelsize=8)
    figure.text(0.57, 0.3 / height_in, f"z; threshold {threshold:.2f}", fontsize=8)
    return figure


def _peaks(result: Result, z: np.ndarray) -> Iterator[tuple[str, int]]:
    """Titles and voxels: the strongest clusters, with the strongest of each sign among them."""
    name, clusters = result.estimate.name, result.clusters
    if not clusters:
        title = (
            f"{name}: no cluster survives; the cuts pass through the largest z, which may be chance"
        )
        yield title, int(np.abs(z).argmax())
        return
    chosen = list(range(min(len(clusters), MAX_CLUSTERS)))
    other = next((i for i, c in enumerate(clusters) if c.peak_z * clusters[0].peak_z < 0), 0)
    chosen[-1] = max(chosen[-1], other)
    for index in chosen:
        cluster = clusters[index]
        yield (
            f"{name}, cluster {index + 1} of {len(clusters)}: "
            f"{'increase' if cluster.peak_z > 0 else 'decrease'}, z = {cluster.peak_z:.1f} at lag "
            f"{cluster.lag_s:g} s, {cluster.size_mm3:,.0f} mm³",
            cluster.voxel,
        )


def _beyond_threshold(threshold: float, top: float) -> ListedColormap:
    values = np.linspace(-top, top, 512)
    share = (np.abs(values) - threshold) / (top - threshold)
    colours = np.where(
        values[:, None] > 0, colormaps["autumn"](share.clip(0)), colormaps["winter"](share.clip(0))
    )
    colours[np.abs(values) < threshold - top / 256] = (0.85, 0.85, 0.85, 1)
    return ListedColormap(colours)
