"""Motion and slice-time correction of one BOLD series."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import BoldTiming, HeadTrack
from bids_eegfmri.motion.confounds import (
    OUTLIER_FD_MM,
    brain_mask,
    confound_table,
    count_non_steady,
    framewise_displacement,
)
from bids_eegfmri.motion.realignment import MIN_POINTS, Template, interleaved_halves
from bids_eegfmri.motion.resampling import undo_movement, undo_slice_timing, voxel_matrices
from bids_eegfmri.motion.rigid import Grid, rigid_parameters

MIN_CORRELATION = 0.7
FRISTON_1995 = (
    "Friston KJ, Ashburner J, Frith CD, Poline JB, Heather JD, Frackowiak RSJ (1995). Spatial "
    "registration and normalization of images. Human Brain Mapping 3:165-189."
)
POWER_2012 = (
    "Power JD, Barnes KA, Snyder AZ, Schlaggar BL, Petersen SE (2012). Spurious but systematic "
    "correlations in functional connectivity MRI networks arise from subject motion. "
    "NeuroImage 59:2142-2154."
)


@dataclass(frozen=True)
class Movement:
    """World matrices from the reference volume to each volume, and to each of its halves.

    ``lost`` volumes do not resemble the reference, and have the pose of the volume before.
    """

    poses: np.ndarray
    half_poses: np.ndarray | None
    lost: list[int]


@dataclass(frozen=True)
class Corrected:
    """``start_time_s`` is the time within a volume that its values stand for."""

    mean: np.ndarray
    confounds: dict[str, np.ndarray]
    track: HeadTrack | None
    unaligned: list[int]
    reference_volume: int
    start_time_s: float
    slice_time_corrected: bool
    record: StepRecord


def acquisition_middle_s(timing: BoldTiming) -> float:
    """Halfway between a volume's first and last slice."""
    if not timing.slice_times_s:
        return timing.tr_s / 2
    return (min(timing.slice_times_s) + max(timing.slice_times_s)) / 2


def zero_non_finite(series: np.ndarray, record: StepRecord) -> None:
    """Voxels that are ever NaN or infinite become background, in place."""
    broken = ~np.isfinite(series.sum(axis=3, dtype=float))
    if broken.all():
        raise BadDataError(
            "Every voxel of the BOLD series has values that are not numbers",
            "Convert the series from DICOM again.",
        )
    if broken.any():
        series[broken] = 0
        record.warn(f"{broken.sum()} voxels have values that are not numbers and are left out.")


def estimate_movement(
    series: np.ndarray,
    grid: Grid,
    reference: int = 0,
    halves: list[np.ndarray] | None = None,
    slice_axis: int = 2,
) -> Movement | None:
    """Each volume's pose relative to the reference volume; None if no head can be followed."""
    if min(grid.shape) < 4:
        return None
    target = _quiet_volume(series, reference)
    template = Template(series[..., target], grid)
    if len(template.points) < MIN_POINTS or not _has_structure(series[..., target]):
        return None
    by_slice = Template(series[..., target], grid, slice_axis) if halves else None
    poses, half_poses, lost = [], [], []
    start = np.eye(4)
    for index in range(series.shape[3]):
        pose = template.locate(template.smooth(series[..., index]), start)
        if pose.correlation > MIN_CORRELATION:
            start = pose.matrix
        else:
            lost.append(index)
        poses.append(start)
        if by_slice and halves:
            smoothed = by_slice.smooth(series[..., index])
            parts = [by_slice.locate_slices(smoothed, start, half) for half in halves]
            half_poses += [p.matrix if p.correlation > MIN_CORRELATION else start for p in parts]
    rebase = np.linalg.inv(poses[reference])
    return Movement(
        np.array(poses) @ rebase,
        np.array(half_poses) @ rebase if half_poses else None,
        lost,
    )


def _has_structure(volume: np.ndarray) -> bool:
    """Smoothing leaves most of a head's variance, and little of noise's."""
    return bool(ndimage.gaussian_filter(volume, 1.0).var() > 0.2 * volume.var())


def _quiet_volume(series: np.ndarray, first: int) -> int:
    """The earliest volume that is like the next, and so was not itself spoilt by movement."""
    sample = series[::2, ::2, :, first : first + 21]
    if sample.shape[3] < 3:
        return first
    change = np.abs(np.diff(sample, axis=3)).mean(axis=(0, 1, 2))
    return first + int(np.argmax(change <= 2 * np.median(change)))


def correct_series(
    series: np.ndarray, grid: Grid, timing: BoldTiming, slice_axis: int = 2, n_threads: int = 1
) -> Corrected:
    """Realign and slice-time correct a float32 series (x, y, z, volumes) in place.

    The reference is the first steady-state volume. Slice times are in the order of the slices
    along ``slice_axis``.
    """
    record = StepRecord("motion", "rigid", references=[FRISTON_1995, POWER_2012])
    zero_non_finite(series, record)
    n_volumes = series.shape[3]
    first = count_non_steady(series)
    if first:
        record.info(f"The first {first} volumes are not in the steady state and are flagged.")
    slice_times_s = _usable_slice_times(timing, grid.shape[slice_axis], n_volumes - first, record)
    halves = [] if slice_times_s is None else interleaved_halves(slice_times_s)
    movement = estimate_movement(series, grid, first, halves, slice_axis)
    poses = movement.poses if movement else np.tile(np.eye(4), (n_volumes, 1, 1))
    parameters = _parameters(poses, grid)
    parameters[first] = 0
    middle_s = acquisition_middle_s(timing)

    track = None
    if movement is None:
        record.method = "none"
        record.warn("The BOLD images show no head that can be followed; they are not realigned.")
    else:
        record.description = (
            "BOLD volumes were realigned to the first steady-state volume by a robust rigid-body "
            "least-squares fit and resampled with cubic splines."
        )
        _report_fit(movement, record)
        if movement.half_poses is not None and slice_times_s is not None:
            within = [slice_times_s[half].mean() / timing.tr_s for half in halves]
            times = (np.arange(n_volumes)[:, None] + within).ravel()
            track = HeadTrack(timing.name, times, _parameters(movement.half_poses, grid))
            record.info("Slices are interleaved, so head position is also found per half volume.")
        else:
            track = volume_track(timing, parameters)

    matrices = voxel_matrices(poses, grid)
    undo_movement(series, matrices, n_threads)
    if slice_times_s is not None:
        shifts = (middle_s - slice_times_s) / timing.tr_s
        undo_slice_timing(series[..., first:], matrices[first:], shifts, slice_axis)
        record.description += (
            f" Slice timing was corrected to the middle of the acquisition ({middle_s:.3g} s)."
        )
    record.description = record.description.strip()

    mean = series[..., first:].mean(axis=3, dtype=float).astype(np.float32)
    voxels = series.T[:, brain_mask(mean).T]
    confounds = confound_table(voxels, parameters, first)
    record.metrics["non_steady_volumes"] = first
    if movement:
        report_movement(parameters, record)
    if voxels.size:
        noise = voxels[first:, ::7].std(axis=0)
        if noise.any():
            tsnr = voxels[first:, ::7].mean(axis=0)[noise > 0] / noise[noise > 0]
            record.metrics["tsnr"] = float(np.median(tsnr))
    return Corrected(
        mean,
        confounds,
        track,
        movement.lost if movement else [],
        first,
        middle_s,
        slice_times_s is not None,
        record,
    )


def volume_track(timing: BoldTiming, parameters: np.ndarray) -> HeadTrack:
    """One head position per volume, at the middle of its acquisition."""
    times = np.arange(len(parameters)) + acquisition_middle_s(timing) / timing.tr_s
    return HeadTrack(timing.name, times, parameters)


def report_movement(parameters: np.ndarray, record: StepRecord) -> None:
    """How much the head moved, with a warning where that puts the maps in doubt."""
    if len(parameters) < 2:
        return
    fd_mm = framewise_displacement(parameters)[1:]
    moved = float(np.mean(fd_mm > OUTLIER_FD_MM))
    record.metrics |= {
        "mean_fd_mm": float(fd_mm.mean()),
        "max_fd_mm": float(fd_mm.max()),
        "high_motion_percent": 100 * moved,
        "max_translation_mm": float(np.abs(parameters[:, :3]).max()),
        "max_rotation_deg": float(np.degrees(np.abs(parameters[:, 3:]).max())),
    }
    if moved > 0.2:
        record.warn(f"The head moved by more than {OUTLIER_FD_MM} mm in {moved:.0%} of volumes.")
    elif fd_mm.max() > 10:
        record.warn(f"The head moved by {fd_mm.max():.0f} mm at volume {fd_mm.argmax() + 1}.")


def _parameters(poses: np.ndarray, grid: Grid) -> np.ndarray:
    return np.array([rigid_parameters(pose, grid.centre_mm) for pose in poses])


def _report_fit(movement: Movement, record: StepRecord) -> None:
    lost = movement.lost
    record.metrics["unaligned_volumes"] = len(lost)
    if lost:
        say = record.severe if len(lost) > len(movement.poses) / 10 else record.warn
        say(
            f"{len(lost)} volumes, from volume {lost[0]} on, do not resemble the others and could "
            "not be realigned; they keep the position of the volume before and are not modelled."
        )


def _usable_slice_times(
    timing: BoldTiming, n_slices: int, n_steady: int, record: StepRecord
) -> np.ndarray | None:
    skipped = "slice-time correction is skipped."
    if not timing.slice_times_s:
        record.info(f"The sidecar has no SliceTiming, so {skipped}")
        return None
    times_s = np.array(timing.slice_times_s)
    if len(times_s) != n_slices:
        record.warn(f"SliceTiming has {len(times_s)} values for {n_slices} slices, so {skipped}")
    elif times_s.min() < 0 or times_s.max() > timing.tr_s:
        record.warn(f"SliceTiming does not lie within the TR of {timing.tr_s:g} s, so {skipped}")
    elif not np.ptp(times_s):
        record.info(f"All slices have the same time, so {skipped}")
    elif n_steady < 5:
        record.info(f"There are only {n_steady} steady volumes, so {skipped}")
    else:
        return times_s
    return None
