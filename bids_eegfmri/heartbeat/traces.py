"""Filtering, cutting and peak picking, with times in seconds."""

import numpy as np
from scipy import ndimage, signal

from bids_eegfmri.common.signals import Signal

MAD_TO_SD = 1.4826
_MARGIN_S = 1.0


def band_pass(data: np.ndarray, sfreq: float, low_hz: float, high_hz: float) -> np.ndarray:
    """Zero phase along the last axis; mirrored ends keep a wave that an edge cuts in place."""
    sections = np.vstack(
        [
            signal.butter(2, low_hz, "highpass", fs=sfreq, output="sos"),
            signal.butter(4, min(high_hz, 0.45 * sfreq), fs=sfreq, output="sos"),
        ]
    )
    padding = min(data.shape[-1] - 1, round(sfreq / low_hz))
    return signal.sosfiltfilt(sections, data, padtype="even", padlen=padding).astype(np.float32)


def robust_sd(values: np.ndarray) -> float:
    return float(MAD_TO_SD * np.median(np.abs(values - np.median(values))))


def smooth(values: np.ndarray, sfreq: float, width_s: float) -> np.ndarray:
    """A centred moving average along the last axis."""
    return ndimage.uniform_filter1d(values, 2 * round(width_s * sfreq / 2) + 1)


def running_median(values: np.ndarray, size: int) -> np.ndarray:
    return ndimage.median_filter(values, min(size, len(values) | 1), mode="mirror")


def lags(sfreq: float, start_s: float, stop_s: float) -> np.ndarray:
    return np.arange(round(start_s * sfreq), round(stop_s * sfreq) + 1)


def cut(data: np.ndarray, sfreq: float, times_s: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Epochs (..., times, offsets) about the nearest samples, zero beyond the recording."""
    index = np.rint(times_s * sfreq).astype(int)[:, None] + offsets
    return data.take(index, axis=-1, mode="clip") * ((index >= 0) & (index < data.shape[-1]))


def mean_wave(
    eeg: Signal, picks: list[int], times_s: np.ndarray, span_s: tuple[float, float], high_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times and the mean (picks, times) about the events, from 1 Hz, against the picks' average.

    Filtering the mean with a margin equals averaging the filtered EEG, at far less cost.
    """
    offsets = lags(eeg.sfreq, span_s[0] - _MARGIN_S, span_s[1] + _MARGIN_S)
    total = np.zeros((len(picks), len(offsets)))
    for start in np.rint(times_s * eeg.sfreq).astype(int):
        low, high = start + offsets[0], start + offsets[-1] + 1
        epoch = eeg.data[picks, max(low, 0) : high]
        lacking = max(-low, 0), max(high - eeg.data.shape[1], 0)
        total += np.pad(epoch, ((0, 0), lacking), "edge") if any(lacking) else epoch
    total -= total.mean(axis=0) * (len(picks) > 2)
    mean = band_pass(total / len(times_s), eeg.sfreq, 1.0, high_hz)
    keep = np.flatnonzero(np.isin(offsets, lags(eeg.sfreq, *span_s)))
    keep = keep[:: max(1, int(eeg.sfreq // 250))]
    return offsets[keep] / eeg.sfreq, mean[:, keep]


def vertex(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Positions of maxima between the samples, by the parabola through three."""
    left, middle, right = (values.take(index + step, mode="clip") for step in (-1, 0, 1))
    bend = left - 2.0 * middle + right
    shift = np.divide(left - right, 2 * bend, out=np.zeros(np.shape(index)), where=bend < 0)
    return index + np.clip(shift, -0.5, 0.5)


def peak_near(values: np.ndarray, sfreq: float, times_s: np.ndarray, reach_s: float) -> np.ndarray:
    """The time of the highest value within reach of each time."""
    index = np.rint(times_s * sfreq).astype(int)[:, None] + lags(sfreq, -reach_s, reach_s)
    index = np.clip(index, 0, len(values) - 1)
    return vertex(values, index[np.arange(len(index)), values[index].argmax(axis=1)]) / sfreq


def nearest(times_s: np.ndarray, others_s: np.ndarray) -> np.ndarray:
    """For each time, the index of the nearest of the sorted others."""
    return np.searchsorted((others_s[1:] + others_s[:-1]) / 2, times_s)
