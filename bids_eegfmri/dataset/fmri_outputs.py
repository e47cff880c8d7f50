"""The files of the fMRI steps: series, confounds, designs, maps and cluster tables."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import AppError, BadDataError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.dataset.fmriprep import name_entities
from bids_eegfmri.dataset.images import load_image
from bids_eegfmri.dataset.model import BoldRun, EegRun, Session
from bids_eegfmri.dataset.tables import read_json
from bids_eegfmri.dataset.writing import (
    derivative_path,
    output_error,
    sidecar_path,
    source_uri,
    write_image,
    write_json,
    write_table,
)
from bids_eegfmri.glm.design import Design
from bids_eegfmri.glm.first_level import Result
from bids_eegfmri.glm.maps import Estimate, over_lags
from bids_eegfmri.motion.rigid import Grid, covering_grid, resample, transform_points

_PEAK = "The largest response among the cluster's voxels with 80 % of peak_z, in RAS world space"
_CLUSTER_COLUMNS = {
    **{axis: {"Description": _PEAK, "Units": "mm"} for axis in "xyz"},
    "peak_z": {"Description": "The cluster's strongest z; negative for a decrease"},
    "lag": {"Description": "The HRF's shift that fits the peak best; + is later", "Units": "s"},
    "size_mm3": {"Description": "Volume beyond the threshold", "Units": "mm^3"},
    "effect_percent": {"Description": "Signal change at the peak, per brief event or SD of power"},
}
_CONFOUNDS = {
    "trans_": ("Translation along a RAS world axis, from the reference volume", "mm"),
    "rot_": ("Rotation about a RAS world axis through the centre of the grid", "rad"),
    "framewise_displacement": ("Movement since the volume before, at a radius of 50 mm", "mm"),
    "dvars": ("RMS change since the volume before, with the brain's median at 1000", None),
    "std_dvars": ("dvars over its median", None),
    "global_signal": ("Mean of the brain", None),
    "non_steady_state_outlier": ("1 in a leading volume that is not in the steady state", None),
    "motion_outlier": ("1 in a volume with a displacement over 0.5 mm or std_dvars over 1.5", None),
}


@dataclass(frozen=True)
class MapFolder:
    """Where the maps of one run, session or group go; a group has no stem."""

    folder: Path
    figures: Path
    stem: str

    def path(self, space: str | None, label: str, tail: str) -> Path:
        parts = (self.stem, space and f"space-{space}", f"contrast-{label}", tail)
        return self.folder / "_".join(filter(None, parts))

    def figure(self, name: str, label: str | None = None, space: str | None = None) -> Path:
        parts = (self.stem, space and f"space-{space}", label and f"contrast-{label}")
        return self.figures / "_".join([*filter(None, parts), f"desc-{name}.png"])

    def clear(self) -> None:
        """Delete an earlier model, whose maps would pass for those of this one."""
        stem = re.escape(f"{self.stem}_") if self.stem else ""
        ours = re.compile(
            rf"{stem}((space-[^_]+_)?contrast-[^_]+_(stat-.*_statmap|clusters"
            r"|desc-map)|desc-eeg_design|desc-design)\.(nii\.gz|json|tsv|png)"
        )
        paths = [*self.folder.glob("*"), *self.figures.glob("*")]
        remove(path for path in paths if ours.fullmatch(path.name))


@dataclass(frozen=True)
class T1wSpace:
    """A T1w image's grid, and the matrix that takes world points of the maps into it."""

    grid: Grid
    matrix: np.ndarray
    uri: str


@dataclass(frozen=True)
class StoredMap:
    """A participant's effect map, as the group level finds it."""

    subject: str
    path: Path
    space: str | None
    label: str
    name: str
    basis: str
    lags_s: tuple[float, ...]
    dof: float


def run_folder(out_dir: Path, bold: BoldRun) -> MapFolder:
    folder = derivative_path(out_dir, bold, "func", "").parent
    return MapFolder(folder, Path(out_dir) / f"sub-{bold.subject}" / "figures", bold.stem)


def session_folder(out_dir: Path, session: Session) -> MapFolder:
    """Named without a task, which no run can be."""
    parts = [f"sub-{session.subject}", *([f"ses-{session.session}"] if session.session else [])]
    return MapFolder(
        Path(out_dir, *parts, "func"), Path(out_dir, parts[0], "figures"), "_".join(parts)
    )


def group_folder(out_dir: Path) -> MapFolder:
    return MapFolder(Path(out_dir, "group"), Path(out_dir, "group", "figures"), "")


def remove(paths: Iterable[Path]) -> None:
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise output_error(error, path) from error


def output_uri(out_dir: Path, path: Path) -> str:
    return f"bids::{path.relative_to(out_dir).as_posix()}"


def eeg_sources(out_dir: Path, eeg: EegRun) -> list[str]:
    """The recording, and our tables of its volumes and spikes where they were written."""
    tails = ("desc-volumes_events.tsv", "desc-spikes_events.tsv")
    paths = [derivative_path(out_dir, eeg, "eeg", tail) for tail in tails]
    return [source_uri(eeg), *(output_uri(out_dir, path) for path in paths if path.exists())]


def write_preprocessed(
    out_dir: Path, bold: BoldRun, series: np.ndarray, like: Any, sidecar: Mapping[str, Any]
) -> list[Path]:
    """The series with its source's geometry; 16 bits, scaled, unless the source had more."""
    image = _nifti(series, like.affine)
    image.set_data_dtype(np.int16 if like.get_data_dtype().itemsize <= 2 else np.float32)
    image.header.set_zooms((*image.header.get_zooms()[:3], bold.timing.tr_s))
    image.header.set_xyzt_units("mm", "sec")
    path = derivative_path(out_dir, bold, "func", "desc-preproc_bold.nii.gz")
    task = bold.metadata.get("TaskName", name_entities(bold.stem).get("task"))
    fixed = {"RepetitionTime": bold.timing.tr_s, "TaskName": task, "SkullStripped": False}
    return write_image(path, image, fixed | dict(sidecar))


def write_confounds(
    out_dir: Path, bold: BoldRun, table: Mapping[str, np.ndarray], sidecar: Mapping[str, Any]
) -> list[Path]:
    columns: dict[str, Any] = {}
    for name in table:
        text, units = next(v for prefix, v in _CONFOUNDS.items() if name.startswith(prefix))
        if name.endswith("_power2"):
            columns[name] = {"Description": f"The square of {name.removesuffix('_power2')}"}
        elif name.endswith("_derivative1"):
            columns[name] = {"Description": "Change since the volume before", "Units": units}
        else:
            columns[name] = {"Description": text} | ({"Units": units} if units else {})
    convention = (
        "A point p of the reference volume lies at Rz Ry Rx (p - c) + c + t in each volume, in RAS "
        "world coordinates, with c the centre of the image grid."
    )
    path = derivative_path(out_dir, bold, "func", "desc-confounds_timeseries.tsv")
    return write_table(path, table, {**sidecar, "MotionConvention": convention, **columns})


def write_transform(out_dir: Path, bold: BoldRun, matrix: np.ndarray, sources: list[str]) -> Path:
    about = "Matrix takes RAS world points (mm) of the run's maps to those of the T1w image."
    content = {"Description": about, "Matrix": matrix, "Sources": sources}
    return write_json(transform_path(out_dir, bold), content)


def transform_path(out_dir: Path, bold: BoldRun) -> Path:
    return derivative_path(out_dir, bold, "func", "from-boldref_to-T1w_mode-points_xfm.json")


def write_design(where: MapFolder, design: Design, sidecar: Mapping[str, Any]) -> list[Path]:
    table = design.table()
    columns = dict.fromkeys(table, "Confound, in every model")
    columns |= {n: "Takes one volume out of every model" for n in table if "censored_" in n}
    columns |= dict.fromkeys(design.eeg_columns, "Temporal derivative, in the model of its lag")
    noise = "Principal component of the series, in the models that name the noise components"
    columns |= {name: noise for name in design.components if name in table}
    for condition in design.conditions:
        components = ["the noise components"] * (condition.label in design.denoised)
        for lag_s, term in zip(design.basis.lags_s, design.terms[condition.label], strict=True):
            others = ", ".join(["the confounds", *components, *term.covariates])
            columns[term.column] = f"'{condition.name}' at lag {lag_s:g} s, fitted with {others}"
    described = {name: {"Description": text} for name, text in columns.items()}
    path = where.folder / f"{where.stem}_desc-eeg_design.tsv"
    return write_table(path, table, {**sidecar, **described})


def lag_label(lag_s: float) -> str:
    """``lagm3``, ``lag0``, ``lagp1d5``: a BIDS label has neither signs nor points."""
    sign = "m" if lag_s < 0 else "p" if lag_s > 0 else ""
    return f"lag{sign}{abs(lag_s):g}".replace(".", "d")


def write_result(
    where: MapFolder,
    result: Result,
    space: str | None,
    t1w: T1wSpace | None,
    sidecar: Mapping[str, Any],
) -> list[Path]:
    """All maps of one condition and its cluster table; the z and lag maps also in T1w space."""
    estimate = result.estimate
    sidecar = {
        **sidecar,
        "Condition": estimate.name,
        "NumberOfEvents": estimate.n_events,
        "Lags": estimate.lags_s,
        "DegreesOfFreedom": np.max(estimate.dof, initial=0),
        "ThresholdZ": result.threshold_z,
    }
    z = np.moveaxis(estimate.volume(estimate.z), 3, 0)
    grids = [(space, estimate.grid, z, sidecar)]
    if t1w is not None:
        target = covering_grid(estimate.mask, estimate.grid, t1w.matrix, t1w.grid)
        back = np.linalg.inv(t1w.matrix)
        inside = resample(estimate.mask, estimate.grid, target, back) > 0.5
        moved = np.array([inside * resample(v, estimate.grid, target, back) for v in z])
        about = {"SpatialReference": t1w.uri, "Sources": [*sidecar["Sources"], t1w.uri]}
        grids.append(("T1w", target, moved, sidecar | about))

    paths = []
    for name, grid, by_lag, about in grids:
        maps = dict(_z_maps(by_lag, estimate.lags_s))
        if grid is estimate.grid:
            per_lag = "in percent signal change per brief event or SD of power; a volume per lag"
            maps["stat-effect"] = estimate.volume(estimate.effect), f"The response {per_lag}"
            maps["stat-variance"] = estimate.volume(estimate.variance), f"Its variance, {per_lag}"
        for tail, (volume, text) in maps.items():
            path = where.path(name, estimate.label, f"{tail}_statmap.nii.gz")
            paths += write_image(path, _nifti(volume, grid.affine), {"Description": text, **about})
    path = where.path(space, estimate.label, "clusters.tsv")
    columns = cluster_columns(result, t1w)
    in_t1w = {"Description": "The peak in the T1w image's RAS world coordinates", "Units": "mm"}
    described = {name: _CLUSTER_COLUMNS.get(name, in_t1w) for name in columns}
    return paths + write_table(path, columns, sidecar | described)


def _z_maps(z: np.ndarray, lags_s: np.ndarray) -> Iterable[tuple[str, tuple[np.ndarray, str]]]:
    for sign, desc, what in (
        (0, "", "change of either sign"),
        (1, "_desc-increase", "increase"),
        (-1, "_desc-decrease", "decrease"),
    ):
        strongest, best = over_lags(z, sign)
        yield f"stat-z{desc}", (strongest, f"z of the strongest {what} over all lags")
        lag_s = np.where(strongest != 0, lags_s[best], np.nan)
        yield f"stat-lag{desc}", (lag_s, f"The lag in seconds of the strongest {what}")
    for lag_s, volume in zip(lags_s, z, strict=True):
        yield f"stat-z_desc-{lag_label(lag_s)}", (volume, f"z at the lag {lag_s:g} s")


def cluster_columns(result: Result, t1w: T1wSpace | None) -> dict[str, list[float]]:
    clusters = result.clusters
    points = np.array([cluster.position_mm for cluster in clusters]).reshape(-1, 3)
    columns = dict(zip("xyz", points.T.round(2).tolist(), strict=True)) | {
        "peak_z": [round(cluster.peak_z, 3) for cluster in clusters],
        "lag": [cluster.lag_s for cluster in clusters],
        "size_mm3": [round(cluster.size_mm3, 1) for cluster in clusters],
        "effect_percent": [float(f"{cluster.effect_percent:.3g}") for cluster in clusters],
    }
    if t1w is not None:
        moved = transform_points(t1w.matrix, points).T.round(2).tolist()
        columns |= dict(zip(("x_t1w", "y_t1w", "z_t1w"), moved, strict=True))
    return columns


def find_effect_maps(out_dir: Path, subjects: Sequence[str], record: StepRecord) -> list[StoredMap]:
    """Per session and condition: the fixed effects where they exist, or else the runs."""
    found = []
    for subject in subjects:
        root = Path(out_dir) / f"sub-{subject}"
        for folder in [root / "func", *sorted(root.glob("ses-*/func"))]:
            runs: list[StoredMap] = []
            combined: list[StoredMap] = []
            for path in sorted(folder.glob("sub-*_stat-effect_statmap.nii.gz")):
                is_run = "task" in name_entities(path.name)
                try:
                    (runs if is_run else combined).append(_stored_map(subject, path))
                except AppError as error:
                    record.warn(f"A map is left out of the second-level model. {error}")
            covered = {(stored.space, stored.name.casefold()) for stored in combined}
            found += combined + [s for s in runs if (s.space, s.name.casefold()) not in covered]
    return found


def _stored_map(subject: str, path: Path) -> StoredMap:
    entities, sidecar = name_entities(path.name), read_json(sidecar_path(path))
    try:
        return StoredMap(
            subject,
            path,
            entities.get("space"),
            entities["contrast"],
            str(sidecar["Condition"]),
            str(sidecar["HRFBasis"]),
            tuple(float(lag) for lag in sidecar["Lags"]),
            float(sidecar["DegreesOfFreedom"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise BadDataError(
            "The sidecar is not as this app wrote it", "Run the participant level again.", path
        ) from error


def read_estimate(stored: StoredMap) -> Estimate:
    paths = (
        stored.path,
        stored.path.with_name(stored.path.name.replace("_stat-effect", "_stat-variance")),
    )
    images = [load_image(path, 4 if len(stored.lags_s) > 1 else 3) for path in paths]
    shape = images[0].shape[:3]
    effect, variance = (image.get_fdata(dtype=np.float32).reshape(*shape, -1) for image in images)
    mask = (variance > 0).any(axis=3)
    grid = Grid(shape, images[0].affine)
    return Estimate(
        stored.name,
        stored.label,
        None,
        np.array(stored.lags_s),
        grid,
        mask,
        effect[mask].T,
        variance[mask].T,
        stored.dof,
    )


def _nifti(data: np.ndarray, affine: np.ndarray) -> Any:
    import nibabel

    image = nibabel.Nifti1Image(np.asarray(data, dtype=np.float32), affine)
    image.set_qform(affine, code="aligned")
    image.header.set_xyzt_units("mm")
    return image
