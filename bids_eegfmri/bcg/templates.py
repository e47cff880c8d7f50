"""The published template methods: AAS, OBS and MNF."""

import numpy as np
from scipy import linalg, ndimage

from bids_eegfmri.bcg.epochs import BeatGrid
from bids_eegfmri.bcg.filters import bandpass
from bids_eegfmri.bcg.stretch import Fit, Stretch

AAS_BEATS = 21
MNF_BEATS = 50
_LEAD_S = 0.08
_JOIN_S = 0.06
_SLOW_HZ = (0.3, 0.7)


class BeatWindows:
    """Gives each sample to one beat, from just before it until the next, with short crossfades."""

    def __init__(self, stretch: Stretch):
        sfreq, beats_s = stretch.sfreq, stretch.beats_s
        intervals_s = np.r_[np.diff(beats_s), stretch.rr_s]
        longest_s = min(intervals_s.max(), 1.5 * stretch.rr_s)
        times_s = np.arange(int((longest_s + _JOIN_S) * sfreq) + 1) / sfreq
        ends_s = np.minimum(intervals_s, longest_s)[:, None]
        self.share = np.clip(times_s / _JOIN_S, 0, 1) - np.clip((times_s - ends_s) / _JOIN_S, 0, 1)
        self.share = self.share.astype(np.float32)
        self.grid = BeatGrid((beats_s - _LEAD_S) * sfreq, len(times_s), len(stretch.data))
        usable = self.grid.cut(stretch.usable.astype(np.float32))[:, :, 0] > 0.99
        self.trusted = self.share * usable

    def paste(self, epochs: np.ndarray) -> np.ndarray:
        return self.grid.paste(epochs * self.share[:, :, None])

    def moving_average(self, data: np.ndarray, n_beats: int, use: np.ndarray) -> np.ndarray:
        """At each beat, the mean of those of its ``n_beats`` neighbours that are in ``use``."""
        weights = self.trusted * use[:, None]
        n_beats = min(n_beats, len(use))
        # Near the ends the window stops moving, so that it never holds fewer beats.
        centres = np.clip(np.arange(len(use)), n_beats // 2, len(use) - (n_beats + 1) // 2)
        epochs = self.grid.cut(data)
        epochs *= weights[:, :, None]
        means = ndimage.uniform_filter1d(epochs, n_beats, axis=0)[centres]
        counts = ndimage.uniform_filter1d(weights, n_beats, axis=0)[centres]
        # The end of a long interval, which few beats reach, would be mostly their own EEG.
        means /= np.maximum(counts, min(0.25, 5 / n_beats))[:, :, None]
        return self.paste(means)


def fit_aas(stretch: Stretch, n_beats: int = AAS_BEATS) -> Fit:
    """Average artifact subtraction (Allen et al. 1998), over 21 beats as in Abbott et al. 2015.

    Beats are aligned between samples, and no fixed delay after the R peak is assumed.
    """
    windows = BeatWindows(stretch)
    every = np.ones(len(stretch.beats_s), bool)
    data = bandpass(stretch.data, stretch.sfreq, _SLOW_HZ)
    return Fit(
        windows.moving_average(data, n_beats, every),
        windows.moving_average(data, n_beats, ~stretch.held_out),
        lambda probe: windows.moving_average(probe, n_beats, every),
        {"template_beats": min(n_beats, len(every))},
    )


def fit_obs(stretch: Stretch, n_components: int) -> Fit:
    """Optimal basis sets (Niazy et al. 2005): per channel, the mean and first components.

    Windows run from beat to beat, where the paper centres them 210 ms after the R peak.
    """
    windows = BeatWindows(stretch)
    data = bandpass(stretch.data, stretch.sfreq, _SLOW_HZ)
    n_components = min(n_components, max(len(stretch.beats_s) - 3, 0))

    def project(signal: np.ndarray, bases: np.ndarray) -> np.ndarray:
        epochs = windows.grid.cut(signal)
        for channel in range(epochs.shape[2]):
            basis = bases[channel]
            outer = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
            gram = (windows.share @ outer).reshape(-1, n_components + 1, n_components + 1)
            products = (epochs[:, :, channel] * windows.share) @ basis
            weights = np.linalg.solve(gram + 1e-4 * np.eye(n_components + 1), products[:, :, None])
            epochs[:, :, channel] = weights[:, :, 0] @ basis.T
        return windows.paste(epochs)

    bases = _optimal_bases(windows, data, np.ones(len(stretch.beats_s), bool), n_components)
    return Fit(
        project(data, bases),
        project(data, _optimal_bases(windows, data, ~stretch.held_out, n_components)),
        lambda probe: project(probe, bases),
        {"components": n_components},
    )


def _optimal_bases(
    windows: BeatWindows, data: np.ndarray, use: np.ndarray, n_components: int
) -> np.ndarray:
    """(channels, length, 1 + components), each column of unit length."""
    weights = windows.trusted[use]
    length = weights.shape[1]
    bases = []
    for epochs in windows.grid.cut(data)[use].transpose(2, 0, 1):
        mean = (epochs * weights).sum(axis=0) / np.maximum(weights.sum(axis=0), 2)
        columns = [mean[:, None] / (np.linalg.norm(mean) + 1e-12)]
        if n_components:
            rest = (epochs - mean) * weights
            largest = (length - n_components, length - 1)
            columns.append(linalg.eigh(rest.T @ rest, subset_by_index=largest)[1])
        bases.append(np.hstack(columns))
    return np.array(bases)


def fit_mnf(stretch: Stretch, n_components: int) -> Fit:
    """Maximum noise fraction, then 50-beat subtraction (Sun 2009, algorithms 6.1, 6.2 and 6.5).

    The fixed mixing matrix comes from all usable samples at 1-40 Hz, not from ten seconds picked
    at random, so that the result repeats. Windows run from beat to beat, as in ``fit_aas``.
    """
    n_good = stretch.n_good
    band = bandpass(stretch.data, stretch.sfreq, (0.5, 1.5), (35, 45))
    keep = stretch.usable[1:] & stretch.usable[:-1]
    change = np.diff(band[:, :n_good], axis=0)[keep]
    band = band[1:][keep]
    covariance = (band.T @ band[:, :n_good]).astype(np.float64)
    noise = (change.T @ change).astype(np.float64)
    noise += 1e-5 * np.trace(noise) / n_good * np.eye(n_good)
    filters = linalg.eigh(covariance[:n_good], noise)[1][:, -n_components:]
    maps = covariance @ filters / np.sum(filters * (covariance[:n_good] @ filters), axis=0)
    projection = (filters @ maps.T).astype(np.float32)

    windows = BeatWindows(stretch)
    every = np.ones(len(stretch.beats_s), bool)

    def estimate(signal: np.ndarray, use: np.ndarray) -> np.ndarray:
        spatial = signal[:, :n_good] @ projection[:, : signal.shape[1]]
        return spatial + windows.moving_average(signal - spatial, MNF_BEATS, use)

    data = bandpass(stretch.data, stretch.sfreq, _SLOW_HZ)
    return Fit(
        estimate(data, every),
        estimate(data, ~stretch.held_out),
        lambda probe: estimate(probe, every),
        {"components": n_components, "template_beats": min(MNF_BEATS, len(every))},
    )
