"""Filters in the frequency domain, along the first axis."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

DRIFT_HZ = (0.1, 0.3)
_TILT_HZ = 2.0


def rise(freqs_hz: np.ndarray, start_hz: float, stop_hz: float) -> np.ndarray:
    """A raised cosine from 0 to 1."""
    position = np.clip((freqs_hz - start_hz) / (stop_hz - start_hz), 0, 1)
    return (0.5 - 0.5 * np.cos(np.pi * position)).astype(np.float32)


def hats(values: np.ndarray, knots: Sequence[float] | np.ndarray) -> np.ndarray:
    """Weights (knots, values) of linear interpolation; they sum to one."""
    return np.array([np.interp(values, knots, row) for row in np.eye(len(knots))], np.float32)


def smooth(values: np.ndarray, n_samples: float) -> np.ndarray:
    """A triangular moving average, about ``n_samples`` wide at half its height."""
    size = 2 * int(n_samples / 2) + 1
    once = ndimage.uniform_filter1d(values, size, axis=0, mode="reflect")
    return ndimage.uniform_filter1d(once, size, axis=0, mode="reflect")


def row_power(data: np.ndarray) -> np.ndarray:
    """The mean square over channels."""
    return np.einsum("tc,tc->t", data, data) / data.shape[1]


def bandpass(
    data: np.ndarray,
    sfreq: float,
    rise_hz: tuple[float, float],
    fall_hz: tuple[float, float] | None = None,
) -> np.ndarray:
    """Zero phase, with the ends mirrored."""
    n_samples = len(data)
    n_fft = fft.next_fast_len(n_samples, real=True)
    padded = np.pad(data, ((0, n_fft - n_samples), (0, 0)), mode="symmetric")
    padded -= padded[0].copy()  # A large offset would cost single precision its digits.
    freqs_hz = np.arange(n_fft) * sfreq / (2 * n_fft)
    gain = rise(freqs_hz, *rise_hz)
    if fall_hz:
        gain *= 1 - rise(freqs_hz, *fall_hz)
    spectrum = fft.dct(padded, axis=0, overwrite_x=True)
    spectrum *= gain[:, None]
    return fft.idct(spectrum, axis=0, overwrite_x=True)[:n_samples]


def tilt(freqs_hz: np.ndarray) -> np.ndarray:
    """A first-order high-pass that flattens the EEG's spectrum and has a short, causal tail."""
    return (1j * freqs_hz / (1j * freqs_hz + _TILT_HZ)).astype(np.complex64)


class Frame:
    """The signal as the beat model sees it: tilted, padded on both sides, perhaps at a lower rate.

    The padding holds the whole window of any beat, so that edges are just missing samples.
    """

    PAD_S = 3.0

    def __init__(self, n_samples: int, sfreq: float, low_sfreq: float | None = None):
        self._source_sfreq = sfreq
        pad = int(np.ceil(self.PAD_S * sfreq))
        self._inside = slice(pad, pad + n_samples)
        self._n_source = fft.next_fast_len(n_samples + 2 * pad, real=True)
        self.offset_s = pad / sfreq
        self.n_samples = self._n_source
        if low_sfreq is not None and sfreq > 1.2 * low_sfreq:
            wanted = int(np.ceil(self._n_source * low_sfreq / sfreq))
            self.n_samples = fft.next_fast_len(wanted, real=True)
        self.sfreq = sfreq * self.n_samples / self._n_source
        self.freqs_hz = fft.rfftfreq(min(self.n_samples, self._n_source), 1.0)
        self.freqs_hz *= min(self.sfreq, sfreq)
        self._gain = tilt(self.freqs_hz)
        self._inverse = np.zeros_like(self._gain)
        self._inverse[1:] = rise(self.freqs_hz[1:], 0.1, 0.4) / self._gain[1:]
        # Interpolation between samples is not exact near the Nyquist frequency.
        self._gain *= 1 - rise(self.freqs_hz, 0.38 * self.sfreq, 0.45 * self.sfreq)

    def enter(self, data: np.ndarray) -> np.ndarray:
        padded = np.zeros((self._n_source, data.shape[1]), np.float32)
        padded[self._inside] = data
        # Fading the end values spares the tilt a step.
        n_fade = self._inside.start // 2
        fade = rise(np.arange(n_fade), 0, n_fade)[:, None]
        padded[self._inside.start - n_fade : self._inside.start] = fade * data[0]
        padded[self._inside.stop : self._inside.stop + n_fade] = fade[::-1] * data[-1]
        return self._filter(padded, self._gain, self.n_samples)

    def leave(self, data: np.ndarray) -> np.ndarray:
        return self._filter(data, self._inverse, self._n_source)[self._inside]

    def mask(self, usable: np.ndarray) -> np.ndarray:
        """Weights of 1 at the usable samples, and of 0 elsewhere and in the padding."""
        times_s = np.arange(self.n_samples) / self.sfreq - self.offset_s
        index = times_s * self._source_sfreq
        inside = np.interp(index, np.arange(len(usable)), usable, left=0, right=0)
        inside[times_s < 0.5 / (np.pi * _TILT_HZ)] = 0  # The tilt has yet to settle.
        return (inside > 0.5).astype(np.float32)

    @staticmethod
    def _filter(data: np.ndarray, gain: np.ndarray, n_out: int) -> np.ndarray:
        spectrum = fft.rfft(data, axis=0, norm="forward")[: len(gain)]
        spectrum *= gain[:, None]
        return fft.irfft(spectrum, n_out, axis=0, norm="forward", overwrite_x=True)
