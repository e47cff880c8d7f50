"""Sharp transients and a template's matches, in EEG whose background has been made white."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from bids_eegfmri.heartbeat.traces import cut, lags, robust_sd, smooth, vertex

APART_S = 0.2
"""Matches nearer than this are one spike."""

_SPAN_S = (-0.12, 0.28)
# From a brief spike to a sharp wave.
_WIDTHS_S = (0.008, 0.014, 0.025)
_MIN_SCORE = 5.0
_MIN_COSINE = 0.6
_MIN_RELATIVE_SIZE = 0.4
_FALSE_PER_MINUTE = 0.3


@dataclass(frozen=True)
class Matches:
    """A score is the match's height in SDs of the background."""

    times_s: np.ndarray
    scores: np.ndarray
    threshold: float


class WhiteEeg:
    """Components filtered and mixed so that the background is alike everywhere and at all rates.

    What is rare in this recording then stands out, and alpha, blinks or what is left of the pulse
    count for little.
    """

    def __init__(self, data: np.ndarray, sfreq: float, usable: np.ndarray):
        self.sfreq = sfreq
        self.usable = usable
        taps = _flattening_taps(_decorrelate(data, sfreq, usable), sfreq)
        data = np.stack([signal.oaconvolve(row, taps, "same") for row in data])
        self.data = _decorrelate(data, sfreq, usable)
        self.sharpness = np.zeros(data.shape[1], dtype=np.float32)
        self._hats = [_hat(width_s, sfreq, taps) for width_s in _WIDTHS_S]
        for hat in self._hats:
            power = sum(signal.oaconvolve(row, hat, "same") ** 2 for row in self.data)
            size = np.sqrt(power)
            # Against the second around it, so that bursts of muscle and movement do not count.
            around = ndimage.median_filter(size, round(sfreq) | 1)
            usual = np.median(size[usable])
            z = (size - np.maximum(around, usual)) / (robust_sd(size[usable]) + 1e-12)
            self.sharpness = np.maximum(
                self.sharpness, z * usual / np.maximum(around, usual + 1e-12)
            )

    def maps(self, times_s: np.ndarray) -> np.ndarray:
        """The unit map (times, components) of the sharp part at each time."""
        hat = self._hats[1]
        maps = (cut(self.data, self.sfreq, times_s, np.arange(len(hat)) - len(hat) // 2) @ hat).T
        return maps / (np.linalg.norm(maps, axis=1, keepdims=True) + 1e-12)

    def match(self, examples_s: np.ndarray) -> Matches:
        """Everything with the examples' map, waveform and something like their size.

        Matches of the template turned upside down can only be false, and set the threshold.
        """
        offsets = lags(self.sfreq, *_SPAN_S)
        taper = signal.windows.tukey(len(offsets), 0.4)
        epochs = cut(self.data, self.sfreq, examples_s[:: 1 + len(examples_s) // 500], offsets)
        sizes = np.linalg.norm(epochs, axis=(0, 2)) + 1e-12
        mean = np.average(epochs, axis=1, weights=np.minimum(1, np.median(sizes) / sizes) ** 2)
        maps, strengths, waves = np.linalg.svd(mean * taper, full_matrices=False)
        # Only what rises above the noise of so few examples belongs to the template.
        rank = max(1, int((strengths[:3] > 2.5 * np.median(strengths)).sum()))
        sources = maps[:, :rank].T.astype(np.float32) @ self.data
        output = sum(
            strength * signal.oaconvolve(source, wave[::-1])[offsets[-1] :][: len(source)]
            for source, strength, wave in zip(sources, strengths, waves, strict=False)
        )
        output = np.asarray(output) / (robust_sd(np.asarray(output)[self.usable]) + 1e-12)
        rough = 1.4826 * ndimage.median_filter(np.abs(output), round(2 * self.sfreq) | 1)
        output /= np.maximum(rough / 1.3, 1)
        at = signal.find_peaks(np.abs(output), _MIN_SCORE, distance=APART_S * self.sfreq)[0]
        at = at[self.usable[at]]
        near = cut(self.data, self.sfreq, at / self.sfreq, offsets) * taper
        in_space, in_time = near @ waves[0], np.tensordot(maps[:, 0], near, 1)
        fit = np.abs(maps[:, 0] @ in_space)
        at = at[
            (fit >= _MIN_COSINE * np.linalg.norm(in_space, axis=0))
            & (fit >= _MIN_COSINE * np.linalg.norm(in_time, axis=1))
        ]
        false = np.sort(-output[at][output[at] < 0])[::-1]
        allowed = int(_FALSE_PER_MINUTE * self.usable.sum() / self.sfreq / 60)
        typical = np.median(cut(output, self.sfreq, examples_s, np.arange(-1, 2)).max(axis=1))
        # Nor may one large artifact hide spikes of the usual size.
        by_chance = min(false[allowed], 0.7 * typical) if len(false) > allowed else 0
        threshold = float(max(_MIN_SCORE, _MIN_RELATIVE_SIZE * typical, by_chance))
        at = at[output[at] > threshold]
        return Matches(vertex(output, at) / self.sfreq, output[at], threshold)


def _decorrelate(data: np.ndarray, sfreq: float, usable: np.ndarray) -> np.ndarray:
    """By the covariance of the quieter moments, which frequent spikes do not enter."""
    step = 1 + data.shape[1] // 60000
    sample, quiet = data[:, ::step].astype(float), usable[::step]
    for _ in range(2):
        powers, vectors = np.linalg.eigh(sample[:, quiet] @ sample[:, quiet].T / quiet.sum())
        mixing = vectors.T / np.sqrt(powers + 0.02 * powers.mean() + 1e-20)[:, None]
        energy = smooth(((mixing @ sample) ** 2).sum(axis=0), sfreq / step, 0.1)
        quiet = usable[::step] & (energy <= np.percentile(energy[usable[::step]], 90))
    return mixing.astype(np.float32) @ data


def _flattening_taps(data: np.ndarray, sfreq: float) -> np.ndarray:
    length = 2 * round(sfreq / 2)
    pieces = data[:, : data.shape[1] // length * length].reshape(len(data), -1, length)
    pieces = pieces[:, :: 1 + pieces.shape[1] // 300] * signal.windows.hann(length)
    power = np.median((np.abs(fft.rfft(pieces)) ** 2).sum(axis=0), axis=0)
    gain = np.sqrt(power.max() / (power + 0.03 * power.max() + 1e-20))
    taps = np.roll(fft.irfft(gain), length // 2)[1:] * signal.windows.hann(length - 1)
    return taps.astype(np.float32)


def _hat(width_s: float, sfreq: float, taps: np.ndarray) -> np.ndarray:
    """A peak of this width between two troughs, as it is after the flattening filter."""
    t = lags(sfreq, -0.12, 0.12) / sfreq / (1.4 * width_s)
    return signal.convolve((1 - t**2) * np.exp(-(t**2) / 2), taps, "same").astype(np.float32)
