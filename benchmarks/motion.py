"""Motion correction: known movements of a real volume, against ANTsPy, nipy and SPM."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from threadpoolctl import threadpool_limits

from benchmarks.peers import CommandFailed, measure, peer_python, real_data
from benchmarks.table import Row, Section, at_least, at_most
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.motion import Grid, correct_series, estimate_movement
from bids_eegfmri.motion.confounds import MOTION_COLUMNS, brain_mask, framewise_displacement
from bids_eegfmri.motion.rigid import (
    mean_distance_mm,
    rigid_matrix,
    rigid_parameters,
    transform_points,
)

# nipy's realignment fails under NumPy 2.4.
PEERS = {"ANTsPy": ["antspyx==0.6.3"], "nipy": ["nipy==0.6.1", "numpy==2.2.6"]}
ONE_THREAD = dict.fromkeys(
    ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"
)


def run(quick: bool) -> list[Section]:
    folder = real_data()
    if folder is None:
        return [Section("Motion correction", [], "BIDS_EEGFMRI_TEST_DATA is not set.")]
    image = nib.load(folder / "mri" / "bold.nii.gz")
    series = image.get_fdata(dtype=np.float32)
    grid = Grid(series.shape[:3], image.affine)
    brain_mm = transform_points(grid.affine, np.argwhere(brain_mask(series[..., 0])))
    spm = np.loadtxt(folder / "mri" / "bold_spm_motion.txt")
    n_real = 40 if quick else len(spm)
    with threadpool_limits(1):
        return [
            known_movements(series[..., 0], grid, brain_mm, quick),
            against_spm(series[..., :n_real], grid, brain_mm, spm[:n_real]),
        ]


def known_movements(volume: np.ndarray, grid: Grid, brain_mm: np.ndarray, quick: bool) -> Section:
    rng = np.random.default_rng(1000)
    n_volumes = 6 if quick else 16
    parameters = rng.uniform(-3, 3, (n_volumes, 6)) * np.r_[1, 1, 1, np.radians([1, 1, 1])]
    parameters[0] = 0
    truth = [rigid_matrix(row, grid.centre_mm) for row in parameters]
    moved = [
        ndimage.affine_transform(volume, np.linalg.inv(pose @ grid.affine) @ grid.affine, order=5)
        for pose in truth
    ]
    series = np.stack(moved, axis=3)
    series += rng.normal(0, 0.015 * np.median(volume[brain_mask(volume)]), series.shape)

    def errors_mm(poses: list[np.ndarray]) -> list[float]:
        rebase = np.linalg.inv(poses[0])
        pairs = zip(poses[1:], truth[1:], strict=True)
        return [mean_distance_mm(pose @ rebase, true, brain_mm) for pose, true in pairs]

    start = time.process_time()
    done = correct_series(np.array(series, order="F"), grid, BoldTiming("moved", 2.0, n_volumes))
    cpu_s = time.process_time() - start
    estimates = np.column_stack([done.confounds[name] for name in MOTION_COLUMNS])
    ours = errors_mm([rigid_matrix(row, grid.centre_mm) for row in estimates])

    peer_errors, peer_cpu_s = {}, {}
    for name in () if quick else PEERS:
        poses, peer_cpu_s[name] = _run_peer(name, series, grid)
        peer_errors[name] = errors_mm(poses) if poses else [np.nan]
    means = {name: float(np.mean(errors)) for name, errors in peer_errors.items()}
    worst = {name: float(np.max(errors)) for name, errors in peer_errors.items()}
    per_volume = {name: seconds / n_volumes for name, seconds in peer_cpu_s.items()}
    case = "Up to 3 mm and 3 degrees"
    rows = [
        Row(case, "Mean error (mm)", float(np.mean(ours)), "hybrid", at_most(0.05), means, 3),
        Row(case, "Worst volume (mm)", max(ours), "hybrid", None, worst, 3),
        Row(case, "CPU time per volume (s)", cpu_s / n_volumes, "hybrid", None, per_volume),
    ]
    for name in means:
        case = f"Against {name}"
        rows += [
            Row(case, "Its error over ours", means[name] / rows[0].value, "hybrid", at_least(1)),
            Row(case, "Its time over ours", peer_cpu_s[name] / cpu_s, "hybrid", at_least(2)),
        ]
    versions = " and ".join(f"{name} {pins[0].split('==')[1]}" for name, pins in PEERS.items())
    note = (
        f"A real BOLD volume is moved at random {n_volumes - 1} times with fifth-order splines, "
        "and 1.5 % noise is added. The error is the mean distance between the true and estimated "
        "places of the brain's voxels. Times are for estimating and resampling on one thread, "
        f"without start-up or files. {versions} register to the first volume, otherwise with "
        "their defaults."
    )
    return Section("Motion correction", rows, note)


def _run_peer(name: str, series: np.ndarray, grid: Grid) -> tuple[list[np.ndarray], float]:
    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "bold.nii"), Path(folder, "result.json")
        nib.Nifti1Image(series, grid.affine).to_filename(source)
        try:
            python = peer_python(name.lower(), PEERS[name])
            script = Path(__file__).with_name("motion_peer.py")
            measure(
                [python, "-I", script, name, source, result], env=ONE_THREAD | {"TMPDIR": folder}
            )
        except (CommandFailed, subprocess.CalledProcessError) as error:
            print(f"{name} failed: {error}")
            return [], np.nan
        stored = json.loads(result.read_text())
    return [np.array(pose) for pose in stored["poses"]], stored["cpu_s"]


def spm_pose(row: np.ndarray) -> np.ndarray:
    """SPM's parameters undo the movement, turn about the origin, and count x and z clockwise."""
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("XYZ", row[3:] * [-1, 1, -1]).as_matrix()
    matrix[:3, 3] = row[:3]
    return np.linalg.inv(matrix)


def against_spm(series: np.ndarray, grid: Grid, brain_mm: np.ndarray, spm: np.ndarray) -> Section:
    movement = estimate_movement(series, grid)
    assert movement is not None
    theirs = [spm_pose(row) for row in spm]
    apart = [mean_distance_mm(a, b, brain_mm) for a, b in zip(movement.poses, theirs, strict=True)]
    moved = [mean_distance_mm(pose, np.eye(4), brain_mm) for pose in movement.poses]
    moved_spm = [mean_distance_mm(pose, np.eye(4), brain_mm) for pose in theirs]
    a, b = (
        np.array([rigid_parameters(pose, grid.centre_mm) for pose in poses])
        for poses in (movement.poses, theirs)
    )
    correlations = np.corrcoef(a.T, b.T).diagonal(6)
    fd_mm, fd_spm_mm = (float(np.nanmean(framewise_displacement(rows))) for rows in (a, b))
    case = f"{len(spm)} volumes"
    rows = [
        Row(case, "Mean distance from SPM (mm)", float(np.mean(apart)), "real", digits=3),
        Row(
            case,
            "Mean movement (mm)",
            float(np.mean(moved)),
            "real",
            None,
            {"SPM": float(np.mean(moved_spm))},
            3,
        ),
        Row(case, "Mean framewise displacement (mm)", fd_mm, "real", None, {"SPM": fd_spm_mm}, 3),
        Row(
            case, "Median correlation of the six parameters", float(np.median(correlations)), "real"
        ),
        Row(case, "Lowest correlation", float(correlations.min()), "real"),
    ]
    note = (
        "The real series against the SPM-based estimates that come with it, converted from SPM's "
        "convention. The head hardly moves, and neither estimate is the truth."
    )
    return Section("Agreement with SPM", rows, note)
