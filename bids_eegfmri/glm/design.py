"""Design matrices with the HRF at several lags.

Klovatch-Podlipsky et al. (2016), section "fMRI image analysis". Each lag is a model of its own,
with every condition at that lag; only FIR bins are fitted together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, signal

from bids_eegfmri.glm.conditions import STEP_S, Condition, EventTrain, PowerSeries, ScanClock

HRF_PEAK_S = 5.0
MAX_INFLATION = 10.0


class Basis:
    """Turns a drive into one regressor per lag; a positive lag is a later response."""

    def __init__(self, kind: str, lags_s: Sequence[float], clock: ScanClock, start_time_s: float):
        from nilearn.glm.first_level import spm_hrf, spm_time_derivative

        self.kind = kind
        self.lags_s = np.unique(np.round(lags_s, 3)) + 0.0
        self.clock = clock
        self.times_s = np.arange(clock.n_volumes) * clock.tr_s + start_time_s
        self._hrf = spm_hrf(STEP_S, oversampling=1)
        self._derivative = spm_time_derivative(STEP_S, oversampling=1)

    def regressors(self, condition: Condition, drive: np.ndarray) -> np.ndarray:
        """(volumes, lags); 1 at the peak after a brief event, or for one sustained SD of power."""
        per_event = isinstance(condition, EventTrain)
        if self.kind != "fir":
            return self._convolve(drive, self._hrf) / (self._hrf.max() if per_event else 1)
        edges_s = self._bin_edges_s()
        total = np.interp(self.times_s[:, None] - edges_s, self.clock.grid_s, np.cumsum(drive))
        return -np.diff(total) / (1 if per_event else np.diff(edges_s) / STEP_S)

    def derivatives(self, drive: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        """Temporal derivatives, each orthogonal to its regressor."""
        slopes = self._convolve(drive, self._derivative) / self._hrf.max()
        centred = regressors - regressors.mean(axis=0)
        share = (slopes * centred).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-12)
        return slopes - share * centred

    def _convolve(self, drive: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        response = signal.fftconvolve(drive, kernel)[: len(drive)]
        # nilearn's kernel starts one step late.
        at_s = self.times_s[:, None] - self.lags_s + STEP_S
        return np.interp(at_s, self.clock.grid_s, response).round(9)

    def _bin_edges_s(self) -> np.ndarray:
        """Bins around the time at which the HRF of each lag peaks, so that lags mean the same."""
        centres_s = self.lags_s + HRF_PEAK_S
        widths_s = np.diff(centres_s) if len(centres_s) > 1 else [max(self.clock.tr_s, 3.0)]
        inner_s = (centres_s[1:] + centres_s[:-1]) / 2
        return np.r_[centres_s[0] - widths_s[0] / 2, inner_s, centres_s[-1] + widths_s[-1] / 2]


@dataclass(frozen=True)
class Term:
    """One tested regressor, and the other EEG regressors of its model, by column name."""

    column: str
    covariates: tuple[str, ...]


@dataclass(frozen=True)
class Design:
    """``terms`` has a term per lag for each condition's label; columns have a row per volume.

    The noise ``components`` are confounds of the ``denoised`` labels only.
    """

    basis: Basis
    conditions: tuple[Condition, ...]
    terms: dict[str, list[Term]]
    eeg_columns: dict[str, np.ndarray]
    nuisance: dict[str, np.ndarray]
    kept: np.ndarray
    components: dict[str, np.ndarray] = field(default_factory=dict)
    denoised: frozenset[str] = frozenset()

    def columns(self) -> dict[str, np.ndarray]:
        """The regressors of all models; the last is the constant."""
        return self.eeg_columns | (self.components if self.denoised else {}) | self.nuisance

    def table(self) -> dict[str, np.ndarray]:
        """All columns; one that is 1 in a single volume takes that volume out of a fit."""
        volumes = np.arange(len(self.kept))
        censored = {f"censored_{v:04d}": (volumes == v).astype(int) for v in volumes[~self.kept]}
        return self.columns() | censored

    def kept_rows(self, names: Sequence[str]) -> np.ndarray:
        columns = self.eeg_columns | self.nuisance
        return np.array([columns[name][self.kept] for name in names]).reshape(-1, self.kept.sum()).T

    def count_events(self, condition: Condition) -> int | None:
        """The events whose canonical response peaks in a volume that is modelled."""
        if isinstance(condition, PowerSeries):
            return None
        peaks_s = condition.onsets_s + HRF_PEAK_S
        edges = np.floor(
            np.array([peaks_s, peaks_s + condition.durations_s]) / self.basis.clock.tr_s
        )
        first, last = np.clip(edges + [[0], [1]], 0, len(self.kept)).astype(int)
        so_far = np.r_[0, np.cumsum(self.kept)]
        return int((so_far[last] > so_far[first]).sum())

    def inflation(self, label: str) -> np.ndarray:
        """Per lag, how much the other columns inflate the estimate's variance."""
        factors = []
        for term in self.terms[label]:
            target = self.kept_rows([term.column])[:, 0]
            others = orthonormal(self.kept_rows([*self.nuisance, *term.covariates]))
            own = np.sum((target - others @ (others.T @ target)) ** 2)
            # A regressor that hardly leaves its mean is the constant over again.
            varies = own > 1e-3 * np.sum(target**2) and own > 1e-6
            factors.append(len(target) * target.var() / own if varies else np.inf)
        return np.array(factors)


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """A basis of the columns' span, whatever their units."""
    norms = np.linalg.norm(columns, axis=0)
    used = norms > 1e-10
    return linalg.orth(columns[:, used] / norms[used], 1e-6) if used.any() else columns[:, :0]


def nuisance_columns(
    motion: Mapping[str, np.ndarray], kept: np.ndarray, tr_s: float, cutoff_s: float
) -> dict[str, np.ndarray]:
    """Motion, cosine drifts and the constant.

    The cosines span the modelled volumes only; those of the whole scan would remove far faster
    changes from a part of it.
    """
    from nilearn.signal import create_cosine_drift

    first, last = np.flatnonzero(kept)[[0, -1]]
    drifts = create_cosine_drift(1 / cutoff_s, np.arange(last - first + 1) * tr_s)[:, :-1]
    drifts = np.pad(drifts, [(first, len(kept) - 1 - last), (0, 0)])
    columns = {name: values for name, values in motion.items() if np.ptp(values[kept]) > 0}
    columns |= {f"drift_{number}": drift for number, drift in enumerate(drifts.T, 1)}
    return columns | {"constant": np.ones(len(kept))}


def make_design(
    conditions: Sequence[Condition], basis: Basis, nuisance: dict[str, np.ndarray], kept: np.ndarray
) -> Design:
    columns: dict[str, np.ndarray] = {}
    tested: dict[str, list[str]] = {}
    models: list[list[str]] = [[] for _ in basis.lags_s]
    for condition in conditions:
        drive = condition.drive(basis.clock)
        regressors = basis.regressors(condition, drive)
        names = [f"{condition.label}_lag{lag:+g}".replace("+", "") for lag in basis.lags_s]
        tested[condition.label] = names
        sets = [dict(zip(names, regressors.T, strict=True))]
        if basis.kind == "derivative":
            slopes = basis.derivatives(drive, regressors)
            sets.append({f"{n}_derivative": s for n, s in zip(names, slopes.T, strict=True)})
        for by_lag in sets:
            columns |= by_lag
            for model, name in zip(models, by_lag, strict=True):
                model.append(name)
    if basis.kind == "fir":
        models = [list(columns)] * len(models)
    terms = {
        label: [
            Term(name, tuple(other for other in model if other != name))
            for name, model in zip(names, models, strict=True)
        ]
        for label, names in tested.items()
    }
    return Design(basis, tuple(conditions), terms, columns, nuisance, kept)
