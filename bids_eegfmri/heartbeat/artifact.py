"""Heartbeats as the pulse artifact shows them in the EEG."""

from dataclasses import replace

import numpy as np
from scipy.signal.windows import tukey

from bids_eegfmri.common.signals import Signal
from bids_eegfmri.heartbeat.components import leading_components
from bids_eegfmri.heartbeat.matching import PulseFilter
from bids_eegfmri.heartbeat.traces import cut, lags, peak_near, robust_sd, smooth, vertex
from bids_eegfmri.heartbeat.tracking import CLEAR_SNR, Track, discover, follow, width_for

MIN_DURATION_S = 10.0
_BAND_HZ = (1.5, 25.0)
_N_COMPONENTS = 16
_PULSE_S = 0.022
_MIN_LOCKED_SNR = 2.5
# The aortic valve opens, and the head starts to move, about this long after R.
_EJECTION_S = 0.12


class Artifact:
    """The EEG of one recording, ready to be searched for beats."""

    def __init__(self, data: np.ndarray, sfreq: float):
        self.sfreq = sfreq
        self._data = data
        self.filter = PulseFilter(data, sfreq, _PULSE_S)

    @classmethod
    def of(cls, signal: Signal) -> "Artifact | None":
        """None where there is too little EEG to learn from."""
        picks = signal.channels.picks("eeg", good_only=True)
        if not picks or signal.duration_s < MIN_DURATION_S:
            return None
        data, sfreq = leading_components(signal, picks, _BAND_HZ, _N_COMPONENTS)
        return cls(data, sfreq) if len(data) else None

    def discover(self, tr_s: float | None, hint_s: np.ndarray | None) -> Track | None:
        examples_s = discover(self._data, self.sfreq, _PULSE_S, tr_s, hint_s)
        return None if examples_s is None else self._follow(examples_s)

    def after(self, r_peaks_s: np.ndarray) -> Track | None:
        """The beats, learned from R peaks; None unless single ones stand clear of the EEG."""
        centres_s = r_peaks_s + self.centre_after(r_peaks_s)
        pulses = self.filter.respond(centres_s)
        heights = cut(pulses, self.sfreq, centres_s, np.zeros(1, dtype=int))
        if np.median(heights) <= _MIN_LOCKED_SNR * robust_sd(pulses):
            return None
        return self._follow(centres_s)

    def centre_after(self, beats_s: np.ndarray) -> float:
        """The time from the beats to the middle of the strongest part of their artifact."""
        cycle_s = float(np.median(np.diff(beats_s)))
        offsets, power = self._power(beats_s, -0.15 * cycle_s, 0.85 * cycle_s)
        return float(offsets[smooth(power, self.sfreq, 0.25).argmax()] / self.sfreq)

    def peak_from(self, centres_s: np.ndarray) -> float:
        """The time from the centres to the artifact's highest peak."""
        offsets, power = self._power(centres_s, -0.18, 0.18)
        return float((vertex(power, np.array([power.argmax()]))[0] + offsets[0]) / self.sfreq)

    def r_peak_from(self, centres_s: np.ndarray) -> float:
        """The time from the centres back to where R would be, just before the artifact rises."""
        offsets, power = self._power(centres_s, -0.6 * width_for(centres_s), 0.1)
        power = smooth(power, self.sfreq, 0.08)
        top = int(power.argmax())
        floor = power[: top + 1].min()
        rise = np.flatnonzero(power[: top + 1] <= floor + 0.12 * (power[top] - floor))[-1]
        return float(offsets[rise] / self.sfreq - _EJECTION_S)

    def _follow(self, examples_s: np.ndarray) -> Track | None:
        """The track, with clear beats moved halfway to where plain least squares puts them.

        The learned filter is misled by a change in the beat's fine detail, least squares by the
        EEG under it. Their mean errs less than the worse of the two, whichever that is.
        """
        track = follow(self.filter, examples_s)
        if track is None:
            return None
        half_s = width_for(track.times_s) / 2
        offsets = lags(self.sfreq, -half_s, half_s)
        mean = self._mean(track.times_s, offsets) * tukey(len(offsets), 0.4).astype(np.float32)
        match = np.zeros(self.filter.n_samples)
        for row, wave in zip(self.filter.data, mean, strict=True):
            match += np.correlate(row, wave, "same")
        moves_s = peak_near(match, self.sfreq, track.times_s, 0.03) - track.times_s
        moves_s -= np.median(moves_s)
        clear = (track.snr > CLEAR_SNR) & (np.abs(moves_s) < 3 * robust_sd(moves_s))
        return replace(track, times_s=track.times_s + clear * moves_s / 2)

    def _mean(self, beats_s: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        some_s = beats_s[:: 1 + len(beats_s) // 1000]
        return cut(self.filter.data, self.sfreq, some_s, offsets).mean(axis=1)

    def _power(self, beats_s: np.ndarray, start_s: float, stop_s: float) -> tuple[np.ndarray, ...]:
        offsets = lags(self.sfreq, start_s, stop_s)
        return offsets, (self._mean(beats_s, offsets) ** 2).sum(axis=0)
