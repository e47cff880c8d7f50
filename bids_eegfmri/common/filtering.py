"""The zero-phase band limits of the cleaned EEG."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

_SAMPLES_PER_BLOCK = 2**22


def band_gain(
    frequencies_hz: np.ndarray, highpass_hz: float | None, lowpass_hz: float | None
) -> np.ndarray:
    """One between the edges, falling as a raised cosine over MNE's default transition widths."""
    gain = np.ones(len(frequencies_hz))
    if highpass_hz:
        width = min(max(highpass_hz / 4, 2), highpass_hz)
        gain *= np.cos(np.pi / 2 * np.clip((highpass_hz - frequencies_hz) / width, 0, 1)) ** 2
    if lowpass_hz:
        width = max(lowpass_hz / 4, 2)
        gain *= np.cos(np.pi / 2 * np.clip((frequencies_hz - lowpass_hz) / width, 0, 1)) ** 2
    return gain


def band_limit(
    data: np.ndarray,
    sfreq: float,
    highpass_hz: float | None,
    lowpass_hz: float | None,
    rows: Sequence[int] | None = None,
    breaks_s: Sequence[float] = (),
) -> np.ndarray:
    """A float32 copy with ``rows`` (default: all) filtered.

    The cosine transform mirrors the signal at both ends, so an offset leaves no transient. The
    stretches between ``breaks_s`` are filtered apart, since offsets jump at a pause.
    """
    result = np.array(data, dtype=np.float32, order="C")
    picks = list(range(len(result)) if rows is None else rows)
    for stretch in np.split(result, sorted(math.ceil(at * sfreq) for at in breaks_s), axis=1):
        if stretch.size and (highpass_hz or lowpass_hz):
            _filter_in_place(stretch, picks, sfreq, highpass_hz, lowpass_hz)
    return result


def _filter_in_place(
    result: np.ndarray,
    picks: list[int],
    sfreq: float,
    highpass_hz: float | None,
    lowpass_hz: float | None,
) -> None:
    n_samples = result.shape[1]
    length = fft.next_fast_len(n_samples, real=True)
    frequencies_hz = np.arange(length) * sfreq / (2 * length)
    gain = band_gain(frequencies_hz, highpass_hz, lowpass_hz).astype(np.float32)
    step = max(1, _SAMPLES_PER_BLOCK // length)
    for first in range(0, len(picks), step):
        block = picks[first : first + step]
        padded = np.pad(result[block], ((0, 0), (0, length - n_samples)), mode="symmetric")
        offset = padded.mean(axis=1, keepdims=True)
        spectrum = fft.dct(padded - offset, overwrite_x=True) * gain
        result[block] = fft.idct(spectrum, overwrite_x=True)[:, :n_samples] + offset * gain[0]
