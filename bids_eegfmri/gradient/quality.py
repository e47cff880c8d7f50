"""How much artifact is left, judged without the truth."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_eegfmri.common.events import Event
from bids_eegfmri.gradient.algebra import power
from bids_eegfmri.gradient.health import window_spans
from bids_eegfmri.gradient.job import Job

_LOWEST_HZ, _HIGHEST_HZ = 25.0, 100.0
_MOST_CHANNELS = 24
_WINDOW_S = 0.1
_VISIBLE_UV = 30.0


@dataclass(frozen=True)
class Harmonics:
    """Mean squares (volumes, harmonics) at the slice harmonics, and as wide a band beside them."""

    hz: np.ndarray
    at: np.ndarray
    beside: np.ndarray

    def rms_uv(self, mean_squares: np.ndarray) -> np.ndarray:
        """Per volume, over the harmonics that lie above the pulse artifact."""
        above = self.hz >= min(_LOWEST_HZ, self.hz.max(initial=0))
        return np.sqrt(mean_squares[:, above].sum(axis=1))


def slice_harmonics(job: Job, mains_hz: tuple[float, ...]) -> Harmonics:
    """Harmonics that coincide with the mains are left out: what remains there is its hum."""
    hz = job.epochs.hz
    top_hz = min(_HIGHEST_HZ, 0.4 * job.epochs.sfreq)
    if job.scan.slice_period_s:
        centres_hz = (
            np.arange(1, int(top_hz * job.scan.slice_period_s) + 1) / job.scan.slice_period_s
        )
    else:
        strength = power(job.mean[job.eeg]).sum(axis=0) * (hz < top_hz)
        centres_hz = np.sort(hz[np.argsort(strength)[-5:]])
    hum = np.abs(centres_hz[:, None] - np.outer(mains_hz, (1, 2)).ravel()) < max(hz[1], 0.3)
    if not hum.any(axis=1).all():
        centres_hz = centres_hz[~hum.any(axis=1)]
    picks = job.eeg[:: -(-len(job.eeg) // _MOST_CHANNELS)]
    spectrum = power(job.epochs.analyse(job.data[picks])).mean(axis=1) / 2
    at, beside = np.zeros((2, len(spectrum), len(centres_hz)))
    for column, centre_hz in enumerate(centres_hz):
        apart = np.abs(hz - centre_hz) / hz[1]
        own, around = apart < 0.9, (apart > 1.5) & (apart < 4.5) & (hz > 0)
        at[:, column] = spectrum[:, own].sum(axis=1)
        beside[:, column] = own.sum() * spectrum[:, around].mean(axis=1)
    return Harmonics(centres_hz, at, beside)


def roughness_uv(data: np.ndarray, picks: list[int], sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """The RMS at high frequencies in the median channel, per window, and the windows' edges."""
    lag = max(round(sfreq / 250), 1)
    width = round(_WINDOW_S * sfreq)
    n = data.shape[1] // width
    levels = []
    for pick in picks[:: -(-len(picks) // 12)]:
        row = np.pad(data[pick], lag, mode="edge")
        bend = (row[2 * lag :] - 2 * row[lag:-lag] + row[: -2 * lag])[: n * width].reshape(n, width)
        levels.append(np.sqrt(np.einsum("wt,wt->w", bend, bend) / width / 6))
    bounds_s = np.append(np.arange(n) * width, data.shape[1]) / sfreq
    return np.median(levels, axis=0), bounds_s


def leftover_spans(
    before_uv: np.ndarray, after_uv: np.ndarray, bounds_s: np.ndarray
) -> list[Event]:
    """Where a good part of the artifact's size remains, as in a calibration before the scan."""
    artifact_uv = np.sort(before_uv)[-min(len(before_uv), 20)]
    limit_uv = max(_VISIBLE_UV, 0.06 * artifact_uv, 5 * np.quantile(after_uv, 0.25))
    left = ndimage.binary_closing(np.pad(after_uv > limit_uv, 3), np.ones(5))[3:-3]
    return window_spans(left, bounds_s, "BAD_gradient")
