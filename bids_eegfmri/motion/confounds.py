"""The brain mask, and time courses that are not neural, under fMRIPrep's names."""

import numpy as np
from scipy import ndimage

from bids_eegfmri.motion.realignment import HEAD_RADIUS_MM

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
OUTLIER_FD_MM = 0.5
OUTLIER_STD_DVARS = 1.5


def brain_mask(mean: np.ndarray) -> np.ndarray:
    """The largest bright body of a mean BOLD image, without the thin scalp."""
    bright = mean > max(float(mean.mean()) / 2, 0)
    if not bright.any():
        return bright
    mask = mean > 0.4 * np.median(mean[bright])
    core = ndimage.binary_erosion(mask, border_value=1)
    labels, n_labels = ndimage.label(core)
    if n_labels:
        sizes = np.bincount(labels.ravel())
        sizes[0] = 0
        # A thin slab may cut the brain into several pieces.
        mask &= ndimage.binary_dilation((sizes > sizes.max() / 10)[labels], iterations=2)
    return ndimage.binary_fill_holes(mask) & (mean > 0)


def count_non_steady(series: np.ndarray) -> int:
    """The leading volumes that are brighter than the rest, as before T1 saturation."""
    level = series[..., :50].mean(axis=(0, 1, 2), dtype=float)
    if len(level) < 5:
        return 0
    usual = np.median(level)
    spread = 1.4826 * np.median(np.abs(level - usual))
    return int(np.argmin(level - usual > max(3.5 * spread, 0.01 * abs(usual))))


def framewise_displacement(parameters: np.ndarray) -> np.ndarray:
    """Power et al. (2012), NeuroImage 59:2142-2154, in mm; NaN for the first volume."""
    change = np.abs(np.diff(parameters, axis=0, prepend=np.nan))
    return change[:, :3].sum(axis=1) + HEAD_RADIUS_MM * change[:, 3:].sum(axis=1)


def confound_table(
    voxels: np.ndarray, parameters: np.ndarray, n_non_steady: int
) -> dict[str, np.ndarray]:
    """The columns of the confounds file, from the brain's (volumes, voxels) after correction."""
    n_volumes = len(parameters)
    table = dict(zip(MOTION_COLUMNS, parameters.T, strict=True))
    for name in MOTION_COLUMNS:
        change = np.diff(table[name], prepend=np.nan)
        table[f"{name}_derivative1"] = change
        table[f"{name}_power2"] = table[name] ** 2
        table[f"{name}_derivative1_power2"] = change**2
    table["framewise_displacement"] = framewise_displacement(parameters)
    dvars, std_dvars, level = np.full((3, n_volumes), np.nan)
    if voxels.size:
        level = voxels.mean(axis=1, dtype=float)
        for index in range(1, n_volumes):
            dvars[index] = np.sqrt(np.mean((voxels[index] - voxels[index - 1]) ** 2, dtype=float))
        dvars *= 1000 / np.median(voxels[n_non_steady])
        if n_volumes > 1 and (usual := np.median(dvars[1:])) > 0:
            std_dvars = dvars / usual
    table |= {"dvars": dvars, "std_dvars": std_dvars, "global_signal": level}
    moved = (table["framewise_displacement"] > OUTLIER_FD_MM) | (std_dvars > OUTLIER_STD_DVARS)
    for name, volumes in (
        ("non_steady_state_outlier", np.arange(n_non_steady)),
        ("motion_outlier", np.flatnonzero(moved)),
    ):
        for number, volume in enumerate(volumes):
            table[f"{name}{number:02d}"] = (np.arange(n_volumes) == volume).astype(int)
    return table
