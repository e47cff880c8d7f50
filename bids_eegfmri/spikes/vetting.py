"""Whether a cluster of transients looks epileptiform, or is something else that repeats."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import signal as dsp
from scipy.special import bdtrc

from bids_eegfmri.common.signals import Signal
from bids_eegfmri.heartbeat.sites import directions
from bids_eegfmri.heartbeat.traces import mean_wave, robust_sd

SPAN_S = (-0.3, 0.5)
# At half height; spikes and sharp waves last 20 to 200 ms at their base.
_WIDTH_S = (0.009, 0.09)
_MIN_HEIGHT_SD = 3.0
_MIN_FIELD = 0.25
_BLINK_WIDTH_S = 0.055
_MAX_ALPHA_SHARE = 0.72
_LOCK_S = 0.06


@dataclass(frozen=True)
class MeanSpike:
    """A mean waveform (channels, times) against the average, and where and when it peaks."""

    times_s: np.ndarray
    wave_uv: np.ndarray
    picks: list[int]
    row: int
    tip: int

    @property
    def tip_uv(self) -> float:
        return float(self.wave_uv[self.row, self.tip])


def mean_spike(signal: Signal, times_s: np.ndarray) -> MeanSpike:
    """The tip is the most prominent narrow peak near time zero, in whichever channel."""
    picks = signal.channels.picks("eeg", good_only=True)
    lags_s, wave = mean_wave(signal, picks, times_s[:: 1 + len(times_s) // 200], SPAN_S, 70.0)
    reach = max(1, round(0.03 / (lags_s[1] - lags_s[0])))
    bend = np.abs(2 * wave - np.roll(wave, reach, axis=1) - np.roll(wave, -reach, axis=1))
    row, tip = np.unravel_index(np.argmax(bend * np.abs(wave) * (np.abs(lags_s) < 0.1)), wave.shape)
    return MeanSpike(lags_s, wave, picks, int(row), int(tip))


def objection(signal: Signal, times_s: np.ndarray, others_s: Mapping[str, np.ndarray]) -> str:
    """Why these transients are not taken for spikes; empty if nothing speaks against them."""
    for name, events_s in others_s.items():
        if _locked(times_s, events_s, signal.duration_s):
            return f"they keep time with {name}"
    mean = mean_spike(signal, times_s)
    trace = np.sign(mean.tip_uv) * mean.wave_uv[mean.row]
    step_s = mean.times_s[1] - mean.times_s[0]
    peaks, found = dsp.find_peaks(trace, prominence=0, width=0, wlen=round(0.4 / step_s))
    if not len(peaks):
        return "they have no peak"
    peak = np.abs(peaks - mean.tip).argmin()
    width_s, height_uv = found["widths"][peak] * step_s, found["prominences"][peak]
    if not _WIDTH_S[0] <= width_s <= _WIDTH_S[1] or height_uv < 0.6 * abs(mean.tip_uv):
        return f"at {1000 * width_s:.0f} ms wide they lack a spike's shape"
    # Spikes are mostly negative; the eye's front is positive. An unplaced channel may be frontal.
    forward = directions(signal.channels, mean.picks)[mean.row, 1]
    if mean.tip_uv > 0 and width_s > _BLINK_WIDTH_S and not forward < 0.4:
        return "they look like blinks"
    power = np.abs(np.fft.rfft(trace * dsp.windows.tukey(len(trace)))) ** 2
    frequencies_hz = np.fft.rfftfreq(len(trace), step_s)
    share = power[(frequencies_hz > 6) & (frequencies_hz < 14)].sum() / power.sum()
    if share > _MAX_ALPHA_SHARE:
        return "they are the sharp waves of an alpha or mu rhythm"
    sizes = np.abs(mean.wave_uv[:, mean.tip] - np.median(mean.wave_uv[:, mean.tip]))
    if len(sizes) > 8 and np.sort(sizes)[-2] < _MIN_FIELD * sizes.max():
        return "they are confined to one electrode"
    if height_uv < _MIN_HEIGHT_SD * _background_uv(signal, mean):
        return "they hardly stand out from the background"
    return ""


def _background_uv(signal: Signal, mean: MeanSpike) -> float:
    """The SD of the peak channel in stretches as long as the mean waveform."""
    times_s = np.linspace(0, signal.duration_s, 22)[1:-1]
    pieces = [
        mean_wave(signal, mean.picks, time, SPAN_S, 70.0)[1][mean.row] for time in times_s[:, None]
    ]
    return robust_sd(np.concatenate(pieces))


def _locked(times_s: np.ndarray, events_s: np.ndarray, duration_s: float) -> bool:
    """Whether most of the times follow an event by one delay, and not by chance."""
    before = np.searchsorted(events_s, times_s - 0.04) - 1
    delays_s = np.sort((times_s - events_s[before])[before >= 0]) if len(events_s) else events_s
    if not len(delays_s):
        return False
    count = int((np.searchsorted(delays_s, delays_s + _LOCK_S) - np.arange(len(delays_s))).max())
    chance = min(1.0, _LOCK_S * len(events_s) / duration_s)
    return count >= len(times_s) / 2 and bdtrc(count - 2, len(times_s) - 1, chance) * count < 0.01
