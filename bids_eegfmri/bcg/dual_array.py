"""Movement told from the brain by its dependence on the wiring of a dual-array cap."""

import warnings

import numpy as np
from scipy import linalg

from bids_eegfmri.bcg.epochs import BeatGrid
from bids_eegfmri.bcg.filters import bandpass, smooth
from bids_eegfmri.bcg.layout import Wiring, smooth_covariance
from bids_eegfmri.bcg.noise import covariance, load_diagonal
from bids_eegfmri.bcg.stretch import MIN_BEATS, Fit, Stretch
from bids_eegfmri.bcg.templates import MNF_BEATS, BeatWindows

N_REPEATS = 5
CORRELATION_RANGE = (0.6, 0.7)
RATIO_RANGE = (2.0, 4.0)
LOCKING_RANGE = (0.2, 0.5)
_MAX_COMPONENTS = 48
_MAX_ICA_SAMPLES = 12_000


def widest_gap(values: np.ndarray, limits: tuple[float, float]) -> float:
    """The threshold within the limits that lies furthest from any component."""
    candidates = np.linspace(*limits, 41)
    margins = np.abs(candidates[:, None] - values).min(axis=1)
    return float(candidates[np.argmax(margins)])


def beat_locking(sources: np.ndarray, beats_s: np.ndarray, sfreq: float) -> np.ndarray:
    """The mean correlation of all pairs of windows from 50 ms before a beat to 400 ms after."""
    if len(beats_s) < MIN_BEATS:
        return np.zeros(sources.shape[1])
    epochs = BeatGrid((beats_s - 0.05) * sfreq, round(0.45 * sfreq), len(sources)).cut(sources)
    epochs -= epochs.mean(axis=1, keepdims=True)
    epochs /= np.linalg.norm(epochs, axis=1, keepdims=True) + 1e-20
    n_beats = len(beats_s)
    return (np.sum(epochs.sum(axis=0) ** 2, axis=0) - n_beats) / (n_beats * (n_beats - 1))


def fit_dual_array(stretch: Stretch, wiring: Wiring) -> Fit:
    """Dual-array ICA (Klovatch-Podlipsky et al. 2016, "Artifact suppression").

    The paper picks thresholds by eye and stops at bipolar traces. We put each threshold in the
    widest gap within the paper's range, and regress the referential channels on the rejected
    components. What is common to all electrodes of an array is in no bipolar pair; of that, only
    the moving mean beat is removed. Infomax is repeated five times, which the paper found enough.
    """
    from picard import picard

    n_good, sfreq, pairs = stretch.n_good, stretch.sfreq, wiring.pairs
    band = bandpass(stretch.data, sfreq, (0.3, 0.7), (35, 45))
    montage = np.zeros((n_good, len(pairs)))
    montage[pairs[:, 1], np.arange(len(pairs))] = 1
    montage[pairs[:, 0], np.arange(len(pairs))] = -1
    usable = band[stretch.usable]
    cross = covariance(usable)[:, :n_good]
    values, vectors = np.linalg.eigh(montage.T @ cross[:n_good] @ montage)
    rank = min(int(np.sum(values > 1e-6 * values[-1])), _MAX_COMPONENTS)
    sphere = montage @ vectors[:, -rank:] / np.sqrt(values[-rank:])
    sample = usable[:: -(-len(usable) // _MAX_ICA_SAMPLES), :n_good] @ sphere

    projection = np.zeros((n_good, band.shape[1]))
    thresholds: list[float] = []
    counts = []
    for seed in range(N_REPEATS):
        with warnings.catch_warnings():
            # Near-Gaussian components never settle; the mean of the repeats does.
            warnings.filterwarnings("ignore", message="Picard did not converge")
            unmixing = picard(
                sample.T, ortho=False, extended=False, whiten=False, max_iter=60, tol=1e-3,
                random_state=seed,
            )[1]  # fmt: skip
        filters = sphere @ unmixing.T
        maps = cross @ sphere @ np.linalg.inv(unmixing)
        correlation, ratio = wiring.compare(maps)
        sources = band[:, :n_good] @ filters.astype(np.float32)
        locking = beat_locking(sources, stretch.beats_s, sfreq)
        if not thresholds:
            thresholds = [
                widest_gap(correlation, CORRELATION_RANGE),
                widest_gap(ratio, RATIO_RANGE),
                widest_gap(locking, LOCKING_RANGE),
            ]
        rejected = (correlation < thresholds[0]) | (ratio > thresholds[1])
        rejected |= locking > thresholds[2]
        projection += filters[:, rejected] @ maps[:, rejected].T / N_REPEATS
        counts.append(int(rejected.sum()))

    windows = BeatWindows(stretch) if len(stretch.beats_s) >= MIN_BEATS else None
    every = np.ones(len(stretch.beats_s), bool)

    def estimate(signal: np.ndarray, use: np.ndarray) -> np.ndarray:
        artifact = signal[:, :n_good] @ projection[:, : signal.shape[1]].astype(np.float32)
        if windows is not None:
            loose = np.setdiff1d(np.arange(signal.shape[1]), np.concatenate(wiring.arrays))
            groups = [*wiring.arrays, *loose[:, None]]
            left = signal - artifact
            common = np.column_stack([left[:, group].mean(axis=1) for group in groups])
            means = windows.moving_average(common, MNF_BEATS, use)
            for group, mean in zip(groups, means.T, strict=True):
                artifact[:, group] += mean[:, None]
        return artifact

    data = bandpass(stretch.data, sfreq, (0.3, 0.7))
    choices = {
        "bipolar_pairs": len(pairs),
        "components": rank,
        "components_removed": float(np.mean(counts)),
        "map_correlation_threshold": round(thresholds[0], 3),
        "amplitude_ratio_threshold": round(thresholds[1], 3),
        "beat_locking_threshold": round(thresholds[2], 3),
    }
    held_out = estimate(data, ~stretch.held_out)
    return Fit(estimate(data, every), held_out, lambda probe: estimate(probe, every), choices)


class BundleFilter:
    """For ``auto``: removes maps that follow the wiring, while they outweigh every other map.

    Candidates are the maps that most exceed what smooth EEG could give. The paper's amplitude
    ratio picks among them. No ICA is needed, and a still head costs no EEG.
    """

    def __init__(self, residual: np.ndarray, trust: np.ndarray, sfreq: float, wiring: Wiring):
        self.picks = np.concatenate(wiring.arrays)
        # Clipped outliers would hide the movement, whole ones would leave nothing else to see.
        cross = covariance(residual * trust[:, None] ** 0.2)[:, self.picks]
        prior = smooth_covariance(wiring.positions[self.picks])
        values, filters = linalg.eigh(load_diagonal(cross[self.picks], 1e-6), prior)
        maps = cross @ filters / values
        wired = (wiring.compare(maps)[1] > RATIO_RANGE[0]) & (values > 4 * np.median(values))
        self.n_maps = int(wired.sum())
        self.maps = maps[:, wired].T.astype(np.float32)
        if not self.n_maps:
            return
        bundled = residual[:, self.picks]
        power = smooth((bundled @ filters.astype(np.float32)) ** 2, 0.4 * sfreq)
        others = np.sort(power[:, ~wired], axis=1)[:, -8:].mean(axis=1, keepdims=True)
        self.gains = 1 - others / np.maximum(power[:, wired], others + 1e-20)
        quiet = load_diagonal(covariance(bundled * trust[:, None]), 1e-3)
        adaptive = np.linalg.solve(quiet, maps[self.picks][:, wired])
        self.filters = adaptive @ np.linalg.inv(maps[self.picks][:, wired].T @ adaptive)

    def estimate(self, signal: np.ndarray) -> np.ndarray:
        if not self.n_maps:
            return np.zeros_like(signal)
        sources = signal[:, self.picks] @ self.filters.astype(np.float32)
        return (sources * self.gains) @ self.maps[:, : signal.shape[1]]
