"""Figures of merit that need no truth. Each is kept as sums, which add over stretches."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from bids_eegfmri.bcg.epochs import BeatGrid
from bids_eegfmri.bcg.filters import bandpass, row_power, smooth
from bids_eegfmri.bcg.layout import squared_distances
from bids_eegfmri.bcg.noise import covariance, load_diagonal
from bids_eegfmri.bcg.stretch import MIN_BEATS, Stretch

BAND_HZ = ((0.5, 1.5), (38.0, 42.0))
PROBES = ("spike", "evoked", "alpha")
_PROBE_S = 1.0
_ALPHA_HZ = ((7.0, 9.0), (12.0, 14.0))
_MIN_CHANNELS_TO_CUT = 12


def _probe_waveforms(sfreq: float) -> np.ndarray:
    """A spike with its slow wave, an evoked response and an alpha burst, (3, samples)."""
    times_s = np.arange(round(_PROBE_S * sfreq)) / sfreq

    def bump(centre_s: float, width_s: float) -> np.ndarray:
        return np.exp(-0.5 * ((times_s - centre_s) / width_s) ** 2)

    spike = -bump(0.3, 0.012) + 0.45 * bump(0.345, 0.025) - 0.3 * bump(0.5, 0.06)
    evoked = 0.4 * bump(0.25, 0.018) - 0.8 * bump(0.32, 0.025) + 0.6 * bump(0.48, 0.06)
    alpha = np.sin(2 * np.pi * 10 * times_s) * np.sin(np.pi * times_s / _PROBE_S) ** 2
    waveforms = np.array([spike, evoked, alpha])
    # Without net area, so that keeping the drift is not counted for or against a method.
    window = np.sin(np.pi * times_s / _PROBE_S) ** 2
    return waveforms - np.outer(waveforms.sum(axis=1), window / window.sum())


def sampled_maps(stretch: Stretch, after: np.ndarray) -> np.ndarray:
    """Maps (probes, n, good channels) that this EEG does have: those of its ordinary moments.

    They suit a cleaning that empties no map for good. Invented maps overstate its loss, since
    they lack the relations between channels by which it tells the EEG from the artifact.
    """
    power = smooth(row_power(after), 0.5 * stretch.sfreq)
    rows = np.flatnonzero(stretch.usable & (power <= 2 * np.median(power[stretch.usable])))
    rows = rows[:: 1 + len(rows) // 1000]
    alpha = bandpass(after, stretch.sfreq, *_ALPHA_HZ)[rows]
    alpha *= after[rows].std() / (alpha.std() + 1e-20)
    # The rhythm's own maps have been through the filter once, and alone would understate its loss.
    alpha[::2] = after[rows[::2]]
    return np.array([after[rows], after[rows], alpha])


def probe_maps(stretch: Stretch, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Maps (probes, n, good channels) that this EEG could have, even where it has been emptied.

    They are smooth patches, under the recording's reference. Without positions they are the
    regressions on each channel, with the three largest components, the pulse's, cut to size.
    """
    rows = np.flatnonzero(stretch.usable)[::3]
    products = load_diagonal(covariance(before[rows]), 1e-6)
    if stretch.positions is None and stretch.n_good < _MIN_CHANNELS_TO_CUT:
        maps = covariance(after[rows]) + 0.002 * products
    elif stretch.positions is None:
        values, vectors = np.linalg.eigh(products)
        values[-3:] = np.median(values)
        maps = (vectors * values) @ vectors.T
    else:
        # A trace of the input keeps alive the maps that the cleaning has emptied.
        products = covariance(after[rows]) + 0.002 * products
        known = np.isfinite(stretch.positions[:, 0])
        places = stretch.positions[known]
        patches = np.exp(-squared_distances(places, places) / (2 * 0.6**2))
        # Each patch takes the offset that suits the data best, and loses what they never show.
        precision = np.linalg.inv(load_diagonal(products[known][:, known], 0.03))
        patches -= (patches @ precision.sum(axis=1) / precision.sum())[:, None]
        maps = patches @ precision @ products[known]
    return np.array([maps / (np.linalg.norm(maps, axis=1, keepdims=True) + 1e-20)] * len(PROBES))


class Probes:
    """Known waveforms on known maps, at times unrelated to the beats."""

    def __init__(self, stretch: Stretch, maps: np.ndarray):
        rng = np.random.default_rng(0)
        waveforms = _probe_waveforms(stretch.sfreq)
        self.length = length = waveforms.shape[1]
        starts = np.arange(0, len(stretch.data) - 1.3 * length, 1.3 * length)
        starts = (starts + rng.uniform(0, 0.3 * length, len(starts))).astype(int)
        self.starts = [start for start in starts if stretch.usable[start : start + length].all()]
        self.signal = np.zeros((len(stretch.data), stretch.n_good), np.float32)
        for number, start in enumerate(self.starts):
            scalp = maps[number % 3, rng.integers(maps.shape[1])] * rng.choice([-1, 1])
            self.signal[start : start + length] = np.outer(waveforms[number % 3], scalp)

    def sums(self, taken: np.ndarray) -> np.ndarray:
        """For each kind: its energy, the part of it that was taken, and the energy taken."""
        sums = np.zeros((3, 3))
        for number, start in enumerate(self.starts):
            given, lost = (each[start : start + self.length] for each in (self.signal, taken))
            sums[number % 3] += np.vdot(given, given), np.vdot(given, lost), np.vdot(lost, lost)
        return sums


class Scores:
    """Collects the metrics of a run. Signals are the good EEG channels at 1-40 Hz."""

    def __init__(self) -> None:
        self._sums: dict[str, Any] = defaultdict(float)
        self.large_episodes = 0

    def add_sizes(self, stretch: Stretch, before: np.ndarray, after: np.ndarray) -> None:
        for name, data in (("before", before), ("after", after), ("removed", before - after)):
            power = np.einsum("tc,tc->t", data, data)[stretch.usable].sum(dtype=float)
            self._sums[f"power_{name}"] += np.array([power, stretch.usable.sum() * data.shape[1]])

    def add_harmonics(self, stretch: Stretch, before: np.ndarray, after: np.ndarray) -> None:
        """INPS (Sun 2009, eq. 6.18), with the heart rate taken anew in each window of 10 s."""
        size = min(round(10 * stretch.sfreq), len(before))
        freqs_hz = fft.rfftfreq(size, 1 / stretch.sfreq)
        taper = np.hanning(size).astype(np.float32)[:, None]
        for start in range(0, len(before) - size + 1, size):
            rows = slice(start, start + size)
            beats = stretch.beats_s * stretch.sfreq
            beats_s = stretch.beats_s[(beats >= rows.start) & (beats < rows.stop)]
            if len(beats_s) < MIN_BEATS or stretch.usable[rows].mean() < 0.9:
                continue
            rate_hz = 1 / np.median(np.diff(beats_s))
            bins = np.round(np.arange(rate_hz, 40, rate_hz) / freqs_hz[1]).astype(int)
            window = taper * stretch.usable[rows, None]
            spectra = [fft.rfft(data[rows] * window, axis=0)[bins] for data in (before, after)]
            self._sums["harmonics"] += np.array([np.sum(np.abs(each) ** 2) for each in spectra])

    def add_locked(self, stretch: Stretch, name: str, data: np.ndarray) -> None:
        """The mean held-out beat's power, less what the EEG adds to a mean of so few."""
        length = round(0.9 * stretch.rr_s * stretch.sfreq)
        grid = BeatGrid(stretch.beats_s[stretch.held_out] * stretch.sfreq, length, len(data))
        whole = grid.cut(stretch.usable.astype(np.float32)).min(axis=(1, 2)) > 0.9
        epochs = grid.cut(data)[whole]
        if len(epochs) >= MIN_BEATS:
            chance = float(np.mean(epochs.var(axis=0, ddof=1))) / len(epochs)
            locked = float(np.mean(epochs.mean(axis=0) ** 2)) - chance
            self._sums[f"locked_{name}"] += np.array([locked, 1]) * len(epochs)
            self._sums[f"chance_{name}"] += np.array([chance, 1]) * len(epochs)

    def add_spikes(
        self, sfreq: float, spikes_s: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> None:
        """Range over SD in the second around each spike (Klovatch-Podlipsky et al. 2016, eq. 1)."""
        half = round(0.5 * sfreq)
        for centre in np.round(spikes_s * sfreq).astype(int):
            if half <= centre <= len(before) - half:
                for name, data in (("before", before), ("after", after)):
                    window = data[centre - half : centre + half]
                    ratios = np.ptp(window, axis=0) / (window.std(axis=0) + 1e-12)
                    self._sums[f"spike_{name}"] += np.array([ratios.mean(), 1])

    def add_probes(self, probes: Probes, respond: Callable[[np.ndarray], np.ndarray]) -> None:
        self._sums["probes"] += probes.sums(respond(probes.signal))

    def _ratio(self, name: str, exponent: float = 1.0) -> float | None:
        if name not in self._sums or self._sums[name][1] <= 0:
            return None
        return round(float(max(self._sums[name][0] / self._sums[name][1], 0) ** exponent), 3)

    def metrics(self) -> dict[str, float | None]:
        metrics = {
            "rms_before_uv": self._ratio("power_before", 0.5),
            "rms_after_uv": self._ratio("power_after", 0.5),
            "removed_uv": self._ratio("power_removed", 0.5),
            "inps": self._ratio("harmonics"),
            "beat_locked_before_uv": self._ratio("locked_before", 0.5),
            "beat_locked_residual_uv": self._ratio("locked_after", 0.5),
            "beat_locked_chance_uv": self._ratio("chance_after", 0.5),
            "spike_snr_before": self._ratio("spike_before"),
            "spike_snr": self._ratio("spike_after"),
        }
        sums = self._sums.get("probes", np.zeros((3, 3)))
        for name, (energy, shared, _) in zip(PROBES, sums, strict=True):
            metrics[f"{name}_loss_percent"] = round(100 * shared / energy, 2) if energy else None
        energy, _, taken = sums.sum(axis=0)
        metrics["distortion_percent"] = round(100 * np.sqrt(taken / energy), 2) if energy else None
        metrics["large_episodes_unmarked"] = self.large_episodes
        return {name: None if value is None else float(value) for name, value in metrics.items()}
