"""The steps that prepare a BOLD series: motion correction or fMRIPrep, and registration."""

import math
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import AppError, BadDataError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.scans import HeadTrack
from bids_eegfmri.dataset import fmri_outputs, fmriprep
from bids_eegfmri.dataset.images import load_header, load_image
from bids_eegfmri.dataset.model import BoldRun, SourceFile
from bids_eegfmri.dataset.writing import figure_path, source_uri
from bids_eegfmri.motion import Grid, correct_series, register
from bids_eegfmri.motion.confounds import MOTION_COLUMNS, framewise_displacement
from bids_eegfmri.motion.correction import acquisition_middle_s, report_movement, volume_track
from bids_eegfmri.settings.fmri import MotionSettings
from bids_eegfmri.workflows.figures import save_figure

ESTEBAN_2019 = (
    "Esteban O, Markiewicz CJ, Blair RW, et al. (2019). fMRIPrep: a robust preprocessing pipeline "
    "for functional MRI. Nature Methods 16:111-116."
)


@dataclass(frozen=True)
class Preprocessed:
    """A series that is ready for the model.

    ``start_time_s`` is the time within a volume that its values stand for. ``space``, ``mask`` and
    ``anatomy`` come only with fMRIPrep's outputs; without a space the series is in its own.
    """

    record: StepRecord
    products: list[Path]
    image: Path
    sources: list[str]
    start_time_s: float
    confounds: dict[str, np.ndarray] = field(default_factory=dict)
    track: HeadTrack | None = None
    mean: np.ndarray | None = None
    unaligned: list[int] = field(default_factory=list)
    space: str | None = None
    mask: Path | None = None
    anatomy: Path | None = None

    @property
    def framewise_displacement_mm(self) -> np.ndarray:
        """Per BOLD volume; NaN for the first."""
        return self.confounds["framewise_displacement"]


@dataclass(frozen=True)
class Registration:
    """``t1w`` is None where the series was not registered; the record says why."""

    record: StepRecord
    products: list[Path]
    t1w: fmri_outputs.T1wSpace | None = None
    anatomy: Path | None = None


def memory_gb(bold: BoldRun) -> float:
    """The most that any fMRI step needs for this run in its own space."""
    try:
        n_values = math.prod(map(int, load_header(bold.path, 4).shape))
    except AppError:  # The step itself will report it.
        n_values = 0
    return 0.6 + 9e-9 * n_values


def read_voxels(path: Path, ndim: int) -> tuple[np.ndarray, Grid, Any]:
    """An image's float32 values, writable, with its grid and the image itself."""
    image = load_image(path, ndim)
    try:
        data = np.require(image.get_fdata("unchanged", np.float32), requirements=("F", "W", "E"))
    except (OSError, EOFError, zlib.error) as error:
        raise BadDataError(
            f"The image is damaged ({error})", "Copy or convert it again.", path
        ) from error
    return data, Grid(data.shape[:3], image.affine), image


def preprocess_bold(
    bold: BoldRun, settings: MotionSettings, out_dir: Path, n_threads: int = 1
) -> Preprocessed:
    from bids_eegfmri.reports.fmri_figures import motion_figure

    if settings.derivatives is None:
        result = _correct(bold, out_dir, n_threads)
        if settings.derivatives_space:
            result.record.warn("--derivatives-space has no effect without --derivatives.")
    else:
        result = _take_fmriprep(bold, settings.derivatives, settings.derivatives_space, out_dir)
    if result.track is not None:
        figure = save_figure(
            motion_figure(result.confounds, bold.timing.tr_s),
            figure_path(out_dir, bold, "motion"),
            "Head movement",
            "Slow drifts do little harm. Steps and peaks above the dashed line spoil both the "
            "volume and the EEG at that time.",
        )
        result.record.figures.append(figure)
        result.products.append(figure.path)
    return result


def _correct(bold: BoldRun, out_dir: Path, n_threads: int) -> Preprocessed:
    series, grid, image = read_voxels(bold.path, 4)
    timing = bold.timing
    axis, descending = _slice_direction(bold, image)
    if descending and timing.slice_times_s:
        timing = replace(timing, slice_times_s=timing.slice_times_s[::-1])
    done = correct_series(series, grid, timing, axis, n_threads)
    about: dict[str, Any] = {
        "Sources": [source_uri(bold)],
        "ReferenceVolume": done.reference_volume,
    }
    timed: dict[str, Any] = {"SliceTimingCorrected": done.slice_time_corrected}
    if done.slice_time_corrected:
        timed["StartTime"] = done.start_time_s
    images = fmri_outputs.write_preprocessed(out_dir, bold, series, image, about | timed)
    tables = fmri_outputs.write_confounds(out_dir, bold, done.confounds, about)
    return Preprocessed(
        done.record,
        images + tables,
        images[0],
        [fmri_outputs.output_uri(out_dir, paths[0]) for paths in (images, tables)],
        done.start_time_s,
        done.confounds,
        done.track,
        done.mean,
        done.unaligned,
    )


def _slice_direction(bold: BoldRun, image: Any) -> tuple[int, bool]:
    """The slices' axis, and whether SliceTiming starts at its far end."""
    direction = bold.metadata.get("SliceEncodingDirection")
    if direction in ("i", "j", "k", "i-", "j-", "k-"):
        return "ijk".index(direction[0]), direction.endswith("-")
    n_slices = len(bold.timing.slice_times_s or ())
    candidates = (image.header.get_dim_info()[2], 2, 1, 0)
    return next((a for a in candidates if a is not None and image.shape[a] == n_slices), 2), False


def _take_fmriprep(bold: BoldRun, folder: Path, space: str | None, out_dir: Path) -> Preprocessed:
    files = fmriprep.find_files(bold, folder, space)
    n_volumes = load_image(files.image, 4).shape[3]
    if n_volumes != bold.timing.n_volumes:
        raise BadDataError(
            f"It has {n_volumes} volumes, and the raw series {bold.timing.n_volumes}",
            "Use the fMRIPrep outputs of this dataset, with no volumes removed.",
            files.image,
        )
    confounds = fmriprep.read_confounds(files.confounds, n_volumes)
    parameters = np.column_stack([confounds[name] for name in MOTION_COLUMNS])
    confounds.setdefault("framewise_displacement", framewise_displacement(parameters))
    record = StepRecord("motion", "fmriprep", "--derivatives was given", references=[ESTEBAN_2019])
    where = f"{files.space or 'their native'} space"
    record.description = f"BOLD series in {where} and their confounds were taken from fMRIPrep."
    record.info(f"The model uses {files.image.name}.")
    report_movement(parameters, record)
    corrected, start_time_s = fmriprep.read_timing(files.image)
    if start_time_s is None:
        start_time_s = acquisition_middle_s(bold.timing)
        why = "gives no StartTime" if corrected else "reports no slice-time correction"
        record.info(f"fMRIPrep {why}; volumes are modelled at their middle, {start_time_s:.3g} s.")
    fmriprep.link_dataset(out_dir, files.root)
    return Preprocessed(
        record,
        [],
        files.image,
        [files.uri(files.image), files.uri(files.confounds)],
        start_time_s,
        confounds,
        volume_track(bold.timing, parameters),
        space=files.space,
        mask=files.mask,
        anatomy=files.anatomy,
    )


def register_bold(
    bold: BoldRun, t1w: SourceFile, preprocessed: Preprocessed | None, out_dir: Path
) -> Registration:
    from bids_eegfmri.reports.fmri_figures import registration_figure

    picture = figure_path(out_dir, bold, "registration")
    fmri_outputs.remove([fmri_outputs.transform_path(out_dir, bold), picture])
    if preprocessed and preprocessed.space:
        record = StepRecord("registration", "none")
        record.info(f"fMRIPrep has put the series into {preprocessed.space} space already.")
        return Registration(record, [])
    path = preprocessed.image if preprocessed else bold.path
    if preprocessed and preprocessed.mean is not None:
        mean = preprocessed.mean
        grid = Grid(mean.shape, load_header(path, 4).affine)
    else:
        series, grid, _ = read_voxels(path, 4)
        mean = np.nan_to_num(series.mean(axis=3), posinf=0, neginf=0)
        del series
    anatomy, anatomy_grid, _ = read_voxels(t1w.path, 3)
    anatomy = np.nan_to_num(anatomy, posinf=0, neginf=0)
    alignment = register(mean, grid, anatomy, anatomy_grid)
    record = alignment.record
    if alignment.matrix is None:
        record.info(f"Maps are shown on the mean BOLD image, not on {t1w.path.name}.")
        return Registration(record, [])
    record.description = (
        "The mean BOLD image was registered rigidly to the T1-weighted image by mutual information."
    )
    record.figures.append(
        save_figure(
            registration_figure(mean, grid, anatomy, anatomy_grid, alignment.matrix),
            picture,
            "BOLD on the anatomy",
            "Contours of the mean BOLD image (below) should follow the brain's surface and the "
            "ventricles of the T1w image (above). EPI distortion is not corrected, so expect "
            "gaps near the sinuses and ear canals.",
        )
    )
    sources = [preprocessed.sources[0] if preprocessed else source_uri(bold), source_uri(t1w)]
    transform = fmri_outputs.write_transform(out_dir, bold, alignment.matrix, sources)
    space = fmri_outputs.T1wSpace(anatomy_grid, alignment.matrix, source_uri(t1w))
    return Registration(record, [transform, picture], space, t1w.path)
