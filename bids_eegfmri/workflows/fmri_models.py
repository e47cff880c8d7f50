"""The steps that model a run and a session."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.records import StepRecord, Table
from bids_eegfmri.common.scans import VolumeMatch
from bids_eegfmri.dataset import fmri_outputs
from bids_eegfmri.dataset.fmri_outputs import MapFolder, T1wSpace
from bids_eegfmri.dataset.model import BoldRun, EegRun, Session
from bids_eegfmri.dataset.writing import source_uri
from bids_eegfmri.glm import Design, Result, ScanClock, first_level, higher_levels, make_conditions
from bids_eegfmri.glm.components import add_components
from bids_eegfmri.glm.conditions import EventTrain, bids_labels
from bids_eegfmri.motion import Grid, register
from bids_eegfmri.motion.confounds import brain_mask, count_non_steady
from bids_eegfmri.motion.correction import acquisition_middle_s, zero_non_finite
from bids_eegfmri.settings.fmri import GlmSettings
from bids_eegfmri.workflows.figures import save_figure
from bids_eegfmri.workflows.fmri_preprocessing import Preprocessed, Registration, read_voxels

MAX_TABLE_ROWS = 20


@dataclass(frozen=True)
class Frame:
    """The space of some maps: its mean BOLD image, its name, and what anatomy goes with it."""

    mean: np.ndarray
    grid: Grid
    space: str | None = None
    t1w: T1wSpace | None = None
    anatomy: Path | None = None


@dataclass(frozen=True)
class RunModel:
    """The model of a run or, from `combine_runs`, of a session."""

    record: StepRecord
    products: list[Path]
    stem: str
    results: list[Result] = field(default_factory=list)
    frame: Frame | None = None
    sources: list[str] = field(default_factory=list)


def fit_run(
    bold: BoldRun,
    eeg: EegRun,
    match: VolumeMatch,
    spikes: Sequence[Spike],
    band_power: Mapping[str, tuple[np.ndarray, np.ndarray]],
    bad_spans: Sequence[Event],
    preprocessed: Preprocessed | None,
    registration: Registration | None,
    settings: GlmSettings,
    out_dir: Path,
) -> RunModel:
    where = fmri_outputs.run_folder(out_dir, bold)
    where.clear()
    record = StepRecord("glm", "none")
    nothing = RunModel(record, [], bold.stem)
    if not spikes and not band_power:
        record.info(
            "The GLM is skipped: there are no spikes and no band-power regressor. See "
            "--spike-events, --spike-marks, --detect-spikes and --band-power."
        )
        return nothing
    if match.onsets_s is None:
        cause = (
            f"The EEG cannot be matched with the volumes of {bold.path.name}: no model is fitted"
        )
        raise BadDataError(cause, match.problem, eeg.path)
    if not np.isfinite(match.onsets_s).any():
        record.warn("The GLM is skipped: the EEG covers no volume of this series.")
        return nothing

    series, grid, _ = read_voxels(preprocessed.image if preprocessed else bold.path, 4)
    zero_non_finite(series, record)
    if preprocessed is None:
        record.info(
            "Motion correction was left out: the raw series is modelled, without confounds."
        )
    confounds = preprocessed.confounds if preprocessed else {}
    start_time_s = preprocessed.start_time_s if preprocessed else acquisition_middle_s(bold.timing)
    clock = ScanClock(match.onsets_s, bold.timing.tr_s)
    conditions = make_conditions(spikes, band_power, clock, bad_spans)
    spoilt = _spoilt_volumes(series, preprocessed)
    kept = first_level.choose_volumes(clock, bad_spans, confounds, spoilt, settings, record)
    design = first_level.design_run(
        conditions, clock, start_time_s, confounds, kept, settings, record
    )
    if design is None:
        return nothing
    sources = preprocessed.sources if preprocessed else [source_uri(bold)]
    sources = sources + fmri_outputs.eeg_sources(out_dir, eeg)
    usable = first_level.usable_lags(design, settings, record)
    if not usable:
        return RunModel(record, _write_design(where, design, sources, record), bold.stem)

    mean = series.mean(axis=3, where=kept, dtype=float).astype(np.float32)
    mask = _model_mask(mean, preprocessed, record)
    data = first_level.prepare_series(series, grid, mask, design, settings)
    del series
    design = add_components(data, design, usable, settings.fwe_alpha, record)
    products = _write_design(where, design, sources, record)
    results = first_level.fit_design(data, design, usable, settings, record)
    frame = Frame(mean, grid)
    if registration and registration.t1w:
        frame = replace(frame, t1w=registration.t1w, anatomy=registration.anatomy)
    elif preprocessed and preprocessed.space:
        frame = replace(frame, space=preprocessed.space, anatomy=preprocessed.anatomy)
    sources.append(fmri_outputs.output_uri(out_dir, products[0]))
    if shown := [result for result in results if result.shown]:
        record.method = settings.hrf_basis
        record.description = first_level.describe(design, settings)
        record.references += first_level.REFERENCES
        if not frame.anatomy:
            record.info("No anatomy is aligned with this run; maps are shown on its mean image.")
        products += publish(where, shown, frame, map_sidecar(settings, sources), record)
    return RunModel(record, products, bold.stem, results, frame, sources)


def _spoilt_volumes(series: np.ndarray, preprocessed: Preprocessed | None) -> np.ndarray:
    if preprocessed is None:
        return np.arange(series.shape[3]) < count_non_steady(series)
    spoilt = np.zeros(series.shape[3], dtype=bool)
    spoilt[preprocessed.unaligned] = True
    for name, column in preprocessed.confounds.items():
        if name.startswith("non_steady_state"):
            spoilt |= column > 0
    return spoilt


def _model_mask(
    mean: np.ndarray, preprocessed: Preprocessed | None, record: StepRecord
) -> np.ndarray:
    if preprocessed and preprocessed.mask:
        mask = read_voxels(preprocessed.mask, 3)[0] > 0
        if mask.shape == mean.shape and mask.any():
            return mask & (mean > 0)
        record.warn(f"{preprocessed.mask.name} does not fit the series; a new mask is made.")
    return brain_mask(mean)


def _write_design(
    where: MapFolder, design: Design, sources: list[str], record: StepRecord
) -> list[Path]:
    from bids_eegfmri.reports.fmri_figures import design_figure

    conditions = {
        condition.label: {
            "Name": condition.name,
            "NoiseComponents": len(design.components) * (condition.label in design.denoised),
        }
        | ({"EventSources": condition.sources} if isinstance(condition, EventTrain) else {})
        for condition in design.conditions
    }
    sidecar = {
        "Sources": sources,
        "RepetitionTime": design.basis.clock.tr_s,
        "StartTime": design.basis.times_s[0],
        "HRFBasis": design.basis.kind,
        "Conditions": conditions,
    }
    figure = save_figure(
        design_figure(design),
        where.figure("design"),
        "Design matrix",
        "Ticks are events in scan time. A regressor that rises and falls with a motion column, or "
        "mostly in censored volumes, cannot be trusted.",
    )
    record.figures.append(figure)
    return [*fmri_outputs.write_design(where, design, sidecar), figure.path]


def map_sidecar(settings: GlmSettings, sources: list[str]) -> dict[str, Any]:
    return {
        "Sources": sources,
        "HRFBasis": settings.hrf_basis,
        "SmoothingFWHM": settings.smoothing_fwhm,
        "FamilyWiseError": settings.fwe_alpha,
    }


def publish(
    where: MapFolder,
    results: Sequence[Result],
    frame: Frame,
    sidecar: Mapping[str, Any],
    record: StepRecord,
) -> list[Path]:
    """Write the maps, and put their figures, tables and metrics into the record."""
    from bids_eegfmri.reports.fmri_figures import map_figure

    background, grid = frame.mean, frame.grid
    if frame.anatomy:
        background, grid, _ = read_voxels(frame.anatomy, 3)
        background = np.nan_to_num(background, posinf=0, neginf=0)
    to_background = frame.t1w.matrix if frame.t1w else np.eye(4)
    shown_in = "T1w" if frame.t1w else frame.space or "BOLD"
    products = []
    for result in results:
        estimate, clusters = result.estimate, result.clusters
        products += fmri_outputs.write_result(where, result, frame.space, frame.t1w, sidecar)
        events = "" if estimate.n_events is None else f" ({estimate.n_events} events)"
        figure = save_figure(
            map_figure(result, background, grid, to_background),
            where.figure("map", estimate.label, frame.space),
            f"BOLD response to {estimate.name}{events}",
            f"Increases in red to yellow, decreases in blue to green, in {shown_in} coordinates. "
            "A real response changes smoothly with lag; distrust clusters that rim the brain or "
            "lie in the ventricles. No cluster does not mean no response.",
        )
        record.figures.append(figure)
        products.append(figure.path)
        if clusters:
            columns = fmri_outputs.cluster_columns(result, frame.t1w)
            rows = tuple(zip(*columns.values(), strict=True))[:MAX_TABLE_ROWS]
            part = f", the first {len(rows)} of {len(clusters)}" * (len(rows) < len(clusters))
            title = f"Clusters of {estimate.name} beyond |z| = {result.threshold_z:.2f}{part}"
            record.tables.append(Table(title, tuple(columns), rows))
        else:
            record.info(f"No cluster of '{estimate.name}' survives the correction.")
        record.metrics.setdefault("contrasts", {})[estimate.label] = {
            "events": estimate.n_events,
            "threshold_z": result.threshold_z,
            "clusters": len(clusters),
            "peak_z": clusters[0].peak_z if clusters else None,
            "peak_lag_s": clusters[0].lag_s if clusters else None,
        }
    return products


def combine_runs(
    session: Session, models: Sequence[RunModel | None], settings: GlmSettings, out_dir: Path
) -> RunModel:
    """Fixed effects in the space of the first run, for each condition that several runs have.

    None stands for a run that failed.
    """
    where = fmri_outputs.session_folder(out_dir, session)
    where.clear()
    record = StepRecord("fixed_effects", "none")
    fitted = sorted((m for m in models if m and m.results), key=lambda model: model.stem)
    if len(fitted) < 2 or (frame := fitted[0].frame) is None:
        record.info("Fewer than two runs have a model, so there is nothing to combine.")
        return RunModel(record, [], where.stem)

    if n_failed := sum(model is None for model in models):
        record.warn(f"{n_failed} of {len(models)} runs failed and are not in the combined maps.")
    by_name: dict[tuple[bool, str], list[tuple[Result, np.ndarray, RunModel]]] = {}
    for model in fitted:
        matrix = _align(frame, model.frame) if model.frame else None
        if matrix is None:
            record.warn(f"{model.stem} cannot be aligned with {fitted[0].stem} and is left out.")
            continue
        for result in model.results:
            key = (result.estimate.n_events is None, result.estimate.name.casefold())
            by_name.setdefault(key, []).append((result, matrix, model))
    products = []
    labels = bids_labels([runs[0][0].estimate.name for runs in by_name.values()])
    for label, runs in zip(labels, by_name.values(), strict=True):
        results, matrices, members = zip(*runs, strict=True)
        name = results[0].estimate.name
        if len(runs) < 2:
            record.info(f"Only {members[0].stem} has '{name}', so it is not combined.")
            continue
        result = higher_levels.combine_results(results, frame.grid, matrices, settings.fwe_alpha)
        n_events = result.estimate.n_events
        if n_events is not None and n_events < settings.min_events:
            record.warn(f"Too few events of type '{name}' for a map: {n_events} in all runs.")
            continue
        result = replace(result, estimate=replace(result.estimate, label=label))
        sources = list(dict.fromkeys(uri for model in members for uri in model.sources))
        sidecar = map_sidecar(settings, sources) | {"SpatialReference": fitted[0].sources[0]}
        products += publish(where, [result], frame, sidecar, record)
        record.metrics["contrasts"][label]["runs"] = [model.stem for model in members]
    if products:
        record.method = "fixed effects"
        aligned = "" if frame.space else " aligned rigidly with the first and"
        record.description = (
            f"A session's runs were{aligned} combined at each lag by precision-weighted fixed "
            "effects."
        )
    return RunModel(record, products, where.stem)


def _align(first: Frame, other: Frame) -> np.ndarray | None:
    """The matrix that takes world points of the first run to the other; None if in doubt."""
    if first.space != other.space:
        return None
    if other is first or first.space:
        return np.eye(4)
    alignment = register(first.mean, first.grid, other.mean, other.grid)
    return None if alignment.record.notices else alignment.matrix
