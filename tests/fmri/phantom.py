"""A small textured head on an oblique, flipped grid, sampled exactly at any pose."""

import json

import nibabel as nib
import numpy as np
from scipy import special, stats

from bids_eegfmri.common.events import Spike
from bids_eegfmri.common.scans import BoldTiming, VolumeMatch
from bids_eegfmri.dataset.model import BoldRun, EegRun, SourceFile
from bids_eegfmri.motion.rigid import Grid

TR_S = 2.0
EEG_LEAD_S = 31.7
CENTRE_MM = np.array([4.0, -12.0, 20.0])
FOCUS_MM = CENTRE_MM + [14, -9, 6]


def pose_matrix(parameters, centre=CENTRE_MM):
    """The documented convention, written out."""
    (cx, cy, cz), (sx, sy, sz) = np.cos(parameters[3:]), np.sin(parameters[3:])
    rx = np.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
    ry = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
    rz = np.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]])
    rotation = rz @ ry @ rx
    return nib.affines.from_matvec(rotation, parameters[:3] + centre - rotation @ centre)


def make_grid(shape=(22, 26, 18), voxel_mm=(-4, 4, 4.5), tilt=(0.3, -0.1, 0.15)):
    affine = pose_matrix(np.r_[0, 0, 0, tilt]) @ np.diag([*voxel_mm, 1.0])
    affine[:3, 3] = CENTRE_MM - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(shape, affine)


GRID = make_grid()


def points_mm(grid=GRID, pose=None):
    """Which point of the resting head each voxel shows."""
    matrix = grid.affine if pose is None else np.linalg.inv(pose) @ grid.affine
    return nib.affines.apply_affine(matrix, np.moveaxis(np.indices(grid.shape), 0, -1))


def head(points, contrast=1):
    offset = points - CENTRE_MM
    inside = special.ndtr((1 - np.linalg.norm(offset / [32, 42, 28], axis=-1)) * 9)
    waves = np.random.default_rng(0).normal(0, 0.13, (3, 8))
    return inside * (1000 + contrast * 70 * np.cos(offset @ waves + np.arange(8)).sum(axis=-1))


def hrf(after_s):
    return (stats.gamma.pdf(after_s, 6) - stats.gamma.pdf(after_s, 16) / 6) / 0.1754


def event_times(seed, n_events=16, duration_s=150):
    return np.sort(np.random.default_rng(seed).uniform(0, duration_s, n_events))


def make_series(
    onsets_s=(), *, n_volumes=80, lag_s=0, percent=3, pose=None, seed=0, focus=FOCUS_MM
):
    """A still head with a focal response, sampled in the middle of each volume."""
    points = points_mm(pose=pose)
    times_s = (np.arange(n_volumes) + 0.5) * TR_S
    course = hrf(times_s[:, None] - np.asarray(onsets_s) - lag_s).sum(axis=1)
    blob = np.exp(-np.sum((points - focus) ** 2, axis=-1) / (2 * 6**2))
    series = head(points)[..., None] * (1 + percent / 100 * blob[..., None] * course)
    return (series + np.random.default_rng(seed).normal(0, 12, series.shape)).astype("f4")


def spikes_at(onsets_s, trial_type="spike"):
    return [Spike(EEG_LEAD_S + onset, 0.0, trial_type, "marked") for onset in onsets_s]


def _source(root, datatype, stem, suffix, extension, metadata):
    subject = stem.split("_")[0]
    path = root / subject / datatype / f"{stem}_{suffix}{extension}"
    path.parent.mkdir(parents=True, exist_ok=True)
    return root, path, stem, subject[4:], None, suffix, {}, metadata, (path,), ()


def write_run(root, series, stem="sub-01_task-rest", slice_times_s=None, **metadata):
    """The BOLD run, its EEG run (which is never opened) and their match."""
    timing = BoldTiming(stem, TR_S, series.shape[3], slice_times_s)
    bold = BoldRun(*_source(root, "func", stem, "bold", ".nii", metadata), timing)
    nib.Nifti1Image(series, GRID.affine).to_filename(bold.path)
    eeg = EegRun(*_source(root, "eeg", stem, "eeg", ".vhdr", {}), (bold,))
    return bold, eeg, VolumeMatch(stem, EEG_LEAD_S + TR_S * np.arange(series.shape[3]))


def write_t1w(root, pose):
    """The head in another contrast, moved by ``pose``."""
    grid = make_grid((50, 56, 46), (2.2, 2.2, 2.2), (0, 0, 0))
    t1w = SourceFile(*_source(root, "anat", "sub-01", "T1w", ".nii", {}))
    volume = head(points_mm(grid, pose), contrast=-1).astype("f4")
    nib.Nifti1Image(volume, grid.affine).to_filename(t1w.path)
    return t1w


def write_fmriprep(folder, stem, series, spaces=("MNI152NLin2009cAsym",), **sidecar):
    func = folder / stem.split("_")[0] / "func"
    func.mkdir(parents=True, exist_ok=True)
    for space in spaces:
        name = f"{stem}_space-{space}" if space else stem
        nib.Nifti1Image(series, GRID.affine).to_filename(func / f"{name}_desc-preproc_bold.nii.gz")
        (func / f"{name}_desc-preproc_bold.json").write_text(json.dumps(sidecar))
        mask = nib.Nifti1Image((series[..., 0] > 600).astype("u1"), GRID.affine)
        mask.to_filename(func / f"{name}_desc-brain_mask.nii.gz")
    motion = np.random.default_rng(1).normal(0, 1e-4, (series.shape[3], 6))
    header = "trans_x trans_y trans_z rot_x rot_y rot_z framewise_displacement"
    lines = [f"{header} non_steady_state_outlier00".split()]
    lines += [[*row, 0.02 if i else "n/a", int(i == 0)] for i, row in enumerate(motion)]
    text = "".join("\t".join(map(str, line)) + "\n" for line in lines)
    (func / f"{stem}_desc-confounds_timeseries.tsv").write_text(text)
    return func
