"""Vibration builds up when a scan starts and dies down after it; no template holds either."""

import numpy as np
from scipy import fft, ndimage

from bids_eegfmri.gradient.algebra import whitening
from bids_eegfmri.gradient.epochs import Epochs
from bids_eegfmri.gradient.trace import taper

_LOWEST_HZ = 25.0
_CONTEXT_S = 3.0
_BEFORE_S, _AFTER_S = 0.1, 0.8
_SMOOTHING_S = 0.06
_MOST_PATTERNS = 4


def damp_ringing(data: np.ndarray, epochs: Epochs) -> None:
    """Removes, in place, bursts above 25 Hz that peak at an edge of the scan and fade from it."""
    sfreq = epochs.sfreq
    if sfreq < 6 * _LOWEST_HZ:
        return
    reach = round(_CONTEXT_S * sfreq)
    for edge in (epochs.start, epochs.stop):
        first = max(edge - reach, 0)
        context = data[:, first : edge + reach]
        _damp(context, _high_passed(context, sfreq), edge - first, sfreq)


def _high_passed(data: np.ndarray, sfreq: float) -> np.ndarray:
    margin = round(0.2 * sfreq)
    padded = np.pad(data - data.mean(axis=1, keepdims=True), ((0, 0), (margin, margin)), "reflect")
    n = padded.shape[1]
    gain = np.sin(np.pi / 2 * np.clip(2.5 * fft.rfftfreq(n, 1 / sfreq) / _LOWEST_HZ - 2, 0, 1)) ** 2
    return fft.irfft(fft.rfft(padded * taper(n, margin)) * gain, n)[:, margin:-margin]


def _damp(data: np.ndarray, high: np.ndarray, edge: int, sfreq: float) -> None:
    near = slice(max(edge - round(_BEFORE_S * sfreq), 0), edge + round(_AFTER_S * sfreq))
    usual = np.delete(high, near, axis=1)
    if usual.shape[1] < sfreq:
        return
    whiten, colour = whitening(usual @ usual.T / usual.shape[1], 0.05)
    burst = whiten @ high[:, near]
    width = round(_SMOOTHING_S * sfreq)
    at_edge = slice(max(edge - near.start - width, 0), edge - near.start + 2 * width)
    for pattern in np.linalg.svd(burst[:, at_edge], full_matrices=False)[0].T[:_MOST_PATTERNS]:
        course = pattern @ burst
        # A pattern picked for its size in so few samples is large by chance as well.
        chance = 3 * np.mean((pattern @ whiten @ usual) ** 2) * (1 + len(data) / width / 2)
        excess = ndimage.uniform_filter1d(course**2, width) / (chance + 1e-20)
        peak = at_edge.start + int(np.argmax(excess[at_edge]))
        if excess[peak] < 3:
            continue
        excess[peak:] = np.minimum.accumulate(ndimage.maximum_filter1d(excess, width)[peak:])
        excess[peak::-1] = np.minimum.accumulate(excess[peak::-1])
        data[:, near] -= np.outer(colour @ pattern, course * (1 - 1 / np.maximum(excess, 1)))
