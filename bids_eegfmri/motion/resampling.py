"""Undoing head movement and slice timing in a series, in place to spare memory."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import ndimage

from bids_eegfmri.motion.rigid import Grid


def voxel_matrices(poses: np.ndarray, grid: Grid) -> np.ndarray:
    """For each volume, where a voxel of the reference was measured."""
    return np.linalg.inv(grid.affine) @ poses @ grid.affine


def undo_movement(series: np.ndarray, matrices: np.ndarray, n_threads: int = 1) -> None:
    """Cubic splines; tissue that left the grid takes the nearest measured value."""

    def move(index: int) -> None:
        if not np.allclose(matrices[index], np.eye(4), atol=1e-9):
            # Transposed, the volume is contiguous in the order that SciPy walks it.
            flipped = matrices[index][np.ix_([2, 1, 0, 3], [2, 1, 0, 3])]
            padded = np.pad(series[..., index].T, 3, mode="edge")
            flipped[:3, 3] += 3
            series[..., index] = ndimage.affine_transform(
                ndimage.spline_filter(padded, output=np.float32, mode="mirror"),
                flipped,
                output_shape=series.shape[2::-1],
                mode="nearest",
                prefilter=False,
            ).T

    with ThreadPoolExecutor(n_threads) as pool:
        list(pool.map(move, range(series.shape[3])))


def undo_slice_timing(
    series: np.ndarray, matrices: np.ndarray, shifts: np.ndarray, slice_axis: int
) -> None:
    """Move each realigned voxel in time by the shift of the slices that it was measured in.

    ``shifts`` are in volumes, at most a half either way. Realigning first keeps an abrupt movement
    out of the neighbouring volumes; following each voxel's slice keeps its timing right.
    """
    n_volumes = series.shape[3]
    for plane in range(series.shape[2]):
        series[:, :, plane] = ndimage.spline_filter1d(series[:, :, plane], mode="mirror")

    def coefficients(index: int) -> np.ndarray:
        return series[..., min(abs(index), 2 * (n_volumes - 1) - index)].T.copy()

    k, j, i = np.ogrid[: series.shape[2], : series.shape[1], : series.shape[0]]
    window = deque((coefficients(index) for index in range(-2, 3)), maxlen=5)
    for index in range(n_volumes):
        row = matrices[index, slice_axis]
        position = row[0] * i + (row[1] * j + (row[2] * k + row[3]))
        shift = np.interp(position, np.arange(len(shifts)), shifts).astype(np.float32)
        series[..., index] = _cubic_spline(window, shift).T
        # Past the end the series is mirrored onto volumes that only the window still holds.
        beyond = index + 3 - (n_volumes - 1)
        window.append(coefficients(index + 3) if beyond <= 0 else window[max(5 - 2 * beyond, 0)])


def _cubic_spline(window: deque[np.ndarray], shift: np.ndarray) -> np.ndarray:
    """The spline with these five coefficients, ``shift`` away from the middle one."""
    far_back, back, middle, ahead, far_ahead = window
    curvature = back - 2 * middle + ahead
    cubic = np.where(
        shift > 0,
        middle - 2 * ahead + far_ahead - curvature,
        curvature - (far_back - 2 * back + middle),
    )
    slope = (ahead - back) / 2
    return middle + curvature / 6 + shift * (slope + shift * (curvature / 2 + shift * cubic / 6))
