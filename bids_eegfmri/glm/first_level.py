"""The model of one run: from EEG events and a BOLD series to thresholded maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.glm.components import ALPHA_SHARE, count_components
from bids_eegfmri.glm.conditions import Condition, EventTrain, ScanClock
from bids_eegfmri.glm.design import MAX_INFLATION, Basis, Design, make_design, nuisance_columns
from bids_eegfmri.glm.fitting import RESPONDING_Z, fit_condition, surrogate_threshold
from bids_eegfmri.glm.maps import Cluster, Estimate, find_clusters
from bids_eegfmri.glm.noise import Prepared, prepare
from bids_eegfmri.motion.confounds import MOTION_COLUMNS
from bids_eegfmri.motion.rigid import Grid
from bids_eegfmri.settings.fmri import GlmSettings

MIN_DOF = 15
REFERENCES = (
    "Klovatch-Podlipsky I, Gazit T, Fahoum F, et al. (2016). Dual array EEG-fMRI: an approach for "
    "motion artifact suppression in EEG recorded simultaneously with fMRI. NeuroImage, "
    "doi:10.1016/j.neuroimage.2016.07.014.",
    "Worsley KJ, Liao CH, Aston J, et al. (2002). A general statistical analysis for fMRI data. "
    "NeuroImage 15:1-15.",
    "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for functional neuroimaging: "
    "a primer with examples. Human Brain Mapping 15:1-25.",
)


@dataclass(frozen=True)
class Result:
    """An estimate with its threshold. One that is not ``shown`` has too few events by itself."""

    estimate: Estimate
    threshold_z: float
    clusters: list[Cluster]
    shown: bool = True


def choose_volumes(
    clock: ScanClock,
    bad_spans: Sequence[Event],
    confounds: Mapping[str, np.ndarray],
    spoilt: np.ndarray,
    settings: GlmSettings,
    record: StepRecord,
) -> np.ndarray:
    """True for the volumes that are modelled; ``spoilt`` ones are unsteady or not realigned."""
    moved = np.zeros(clock.n_volumes, dtype=bool)
    if settings.censor_fd is not None and "framewise_displacement" in confounds:
        moved = confounds["framewise_displacement"] > settings.censor_fd
        # Tissue that has changed slices is out of its steady state for another volume.
        moved[1:] |= moved[:-1].copy()
    reasons = {
        "not covered by the EEG": ~clock.covered,
        "in BAD spans of the EEG": clock.touched_by(bad_spans),
        "with large movement": moved,
        "not steady or not realigned": spoilt,
    }
    kept = ~np.any(list(reasons.values()), axis=0)
    record.metrics |= {
        "modelled_volumes": int(kept.sum()),
        "censored_percent": 100 * float(np.mean(~kept)),
    }
    if not kept.all():
        counts = ", ".join(f"{hit.sum()} {why}" for why, hit in reasons.items() if hit.any())
        say = record.warn if kept.mean() < 2 / 3 else record.info
        say(f"{np.sum(~kept)} of {len(kept)} volumes are censored: {counts}.")
    return kept


def design_run(
    conditions: Sequence[Condition],
    clock: ScanClock,
    start_time_s: float,
    confounds: Mapping[str, np.ndarray],
    kept: np.ndarray,
    settings: GlmSettings,
    record: StepRecord,
) -> Design | None:
    """The design, or None where too few volumes are left to estimate anything."""
    if kept.sum() > MIN_DOF:
        motion = {name: confounds[name] for name in MOTION_COLUMNS if name in confounds}
        nuisance = nuisance_columns(motion, kept, clock.tr_s, settings.drift_cutoff)
        basis = Basis(settings.hrf_basis, settings.lags, clock, start_time_s)
        design = make_design(conditions, basis, nuisance, kept)
        if _spare_dof(design) >= 0:
            return design
    record.warn(f"Only {kept.sum()} volumes can be modelled, too few for the design: no maps.")
    return None


def _spare_dof(design: Design) -> int:
    n_eeg = 1 + len(design.terms[design.conditions[0].label][0].covariates)
    return int(design.kept.sum()) - len(design.nuisance) - n_eeg - MIN_DOF


def usable_lags(design: Design, settings: GlmSettings, record: StepRecord) -> dict[str, np.ndarray]:
    """By label, the lags that can be estimated; conditions that give nothing are left out."""
    usable = {}
    for condition in design.conditions:
        n_events = design.count_events(condition)
        if n_events is not None and n_events < settings.min_events:
            record.warn(
                f"Too few events of type '{condition.name}' for a map: {n_events} in the modelled "
                f"volumes, where --min-events is {settings.min_events}."
            )
        if n_events == 0:
            continue
        good = design.inflation(condition.label) <= MAX_INFLATION
        why = "constant, or collinear with motion, drift or another EEG regressor"
        if good.mean() <= 0.5:
            record.warn(f"The regressor of '{condition.name}' is {why}: it gives no map.")
            continue
        if not good.all():
            lags = ", ".join(f"{lag:g}" for lag in design.basis.lags_s[~good])
            record.warn(f"Lags {lags} s of '{condition.name}' are left out, being {why}.")
        usable[condition.label] = good
    return usable


def prepare_series(
    series: np.ndarray, grid: Grid, mask: np.ndarray, design: Design, settings: GlmSettings
) -> Prepared:
    """The costly part, which does not depend on the EEG regressors."""
    nuisance = design.kept_rows(list(design.nuisance))
    n_components = count_components(
        len(nuisance), design.basis.clock.tr_s, _spare_dof(design), settings.noise_components
    )
    return prepare(series, grid, mask, design.kept, nuisance, settings.smoothing_fwhm, n_components)


def fit_design(
    data: Prepared,
    design: Design,
    usable: Mapping[str, np.ndarray],
    settings: GlmSettings,
    record: StepRecord,
) -> list[Result]:
    """Each threshold is the higher of Bonferroni's and the one that surrogate events reach."""
    if not data.mask.any():
        record.warn("No voxel of the BOLD series changes over time: no maps.")
        return []
    conditions = [condition for condition in design.conditions if condition.label in usable]
    white = {
        c.label: data.denoised if c.label in design.denoised else data.plain for c in conditions
    }
    estimates = [fit_condition(white[c.label], design, c, usable[c.label]) for c in conditions]
    strengths = np.array([np.abs(estimate.z).max(axis=0) for estimate in estimates])
    results = []
    for condition, estimate, strength in zip(conditions, estimates, strengths, strict=True):
        # Another condition's response is noise to this one, and the surrogates must meet it.
        quiet = (strength < RESPONDING_Z) | (strength < strengths.max(axis=0))
        chosen = design.components and isinstance(condition, EventTrain)
        alpha = settings.fwe_alpha * (ALPHA_SHARE if chosen else 1)
        threshold_z = max(
            estimate.bonferroni_z(alpha),
            surrogate_threshold(white[condition.label], design, condition, quiet, alpha),
        )
        shown = estimate.n_events is None or estimate.n_events >= settings.min_events
        clusters = find_clusters(estimate, threshold_z) if shown else []
        results.append(Result(estimate, threshold_z, clusters, shown))
        if shown and isinstance(condition, EventTrain) and condition.sources.get("detected"):
            record.info(
                f"The map of '{condition.name}' rests on {condition.sources['detected']} "
                "automatic detections; review them before reading it."
            )
    record.metrics |= {
        "ar1_median": white[conditions[0].label].median_rho,
        "modelled_voxels": int(data.mask.sum()),
        "noise_components": len(design.components) if design.denoised else 0,
    }
    return results


def describe(design: Design, settings: GlmSettings) -> str:
    """The model's sentences for the methods paragraph."""
    lags = ", ".join(f"{lag:g}" for lag in design.basis.lags_s)
    names = ", ".join(condition.name for condition in design.conditions)
    response = {
        "canonical": f"the canonical HRF at lags of {lags} s, one model per lag",
        "derivative": f"the HRF and its derivative at lags of {lags} s, one model per lag",
        "fir": f"finite impulse response bins centred {lags} s from the canonical HRF's peak",
    }[settings.hrf_basis]
    motion = "motion parameters, " if set(MOTION_COLUMNS) & set(design.nuisance) else ""
    smoothing = (
        f", smoothed by {settings.smoothing_fwhm:g} mm FWHM," if settings.smoothing_fwhm else ""
    )
    components = ""
    if denoised := [c.name for c in design.conditions if c.label in design.denoised]:
        components = (
            f"The series' leading principal components ({len(design.components)}) were further "
            f"confounds for {', '.join(denoised)}, after tests that they neither followed the "
            "events nor removed a response. "
        )
    return (
        f"The BOLD signal{smoothing} was regressed on the EEG ({names}) through {response}, with "
        f"{motion}cosine drifts ({settings.drift_cutoff:g} s), AR(1) noise and "
        f"{np.sum(~design.kept)} volumes censored. {components}Voxels were thresholded at a "
        f"family-wise error of {settings.fwe_alpha:g} over voxels, lags and both signs, by the "
        "stricter of Bonferroni's bound and the maximum statistic of surrogate regressors."
    )
