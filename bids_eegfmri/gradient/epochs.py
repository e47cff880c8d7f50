"""Repeats of the artifact as harmonics of their period, which aligns them exactly.

A band-limited signal can be shifted by any fraction of a sample, and the period need not be a
whole number of samples: the chirp z-transform gives the harmonics at the cost of an FFT.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, ndimage

_RAMP_S = 0.016
_BATCH_VALUES = 250_000


class Epochs:
    """The repeats that begin at ``onsets_s``, of an artifact that lasts ``start_s`` to ``stop_s``.

    Spectra are complex amplitudes (epochs, channels, harmonics) with their phase at the onset.
    """

    def __init__(
        self, onsets_s: np.ndarray, period_s: float, start_s: float, stop_s: float, sfreq: float
    ):
        self.sfreq = sfreq
        self.onsets = onsets_s * sfreq
        self.period = period_s * sfreq
        self.start, self.stop = (int(np.ceil(t * sfreq - 1e-6)) for t in (start_s, stop_s))
        self.hz = np.arange(int(self.period / 2 + 1e-3) + 1) / period_s
        # Epochs hand over just before the onset, where the artifact is quietest.
        self._ramp = min(max(_RAMP_S * sfreq, 4), self.period / 2)
        self._begins = self.onsets - self._ramp / 2
        bounds = np.append(np.ceil(self._begins), self.stop).astype(int)
        bounds[0] = self.start
        self.bounds = np.clip(bounds, self.start, self.stop)
        self.length = max(int(np.ceil(self.period + self._ramp)) + 1, np.diff(self.bounds).max())
        self._forward = _chirp_transform(self.length, len(self.hz), -1 / self.period)
        self._backward = _chirp_transform(len(self.hz), self.length, 1 / self.period)

    def __len__(self) -> int:
        return len(self.onsets)

    def analyse(self, data: np.ndarray) -> np.ndarray:
        spectra = np.empty((len(self), len(data), len(self.hz)), dtype=np.complex64)
        firsts = np.ceil(self._begins - self._ramp / 2).astype(int)
        scale = np.where(np.isin(self.hz, (0, self.hz[-1])), 1, 2) / self.period
        if self.period - 2 * (len(self.hz) - 1) > 0.5:
            scale[-1] *= 2  # the last harmonic is not at the Nyquist frequency
        for rows in self._batches(len(data)):
            index = firsts[rows, None] + np.arange(self.length)
            time = index - self._begins[rows, None]
            window = self._rise(time) - self._rise(time - self.period)
            window *= (index >= 0) & (index < data.shape[1])
            block = np.take(data, index, axis=1, mode="clip").transpose(1, 0, 2)
            turn = self._turn(self.onsets[rows] - firsts[rows]) * scale.astype(np.float32)
            spectra[rows] = (
                self._forward(block * window[:, None].astype(np.float32)) * turn[:, None]
            )
        return spectra

    def waveforms(self, spectra: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each epoch's number, samples and waveform. 2-D spectra stand for all epochs."""
        for rows in self._batches(spectra.shape[-2]):
            turn = self._turn(self.bounds[:-1][rows] - self.onsets[rows])[:, None]
            block = self._backward((spectra if spectra.ndim == 2 else spectra[rows]) * turn).real
            for number, wave in enumerate(block, rows.start):
                first, last = self.bounds[number : number + 2]
                yield number, slice(first, last), wave[:, : last - first]

    def subtract(self, data: np.ndarray, spectra: np.ndarray) -> None:
        for _, samples, wave in self.waveforms(spectra):
            data[:, samples] -= wave

    def baseline(self, data: np.ndarray, period: float | None = None) -> np.ndarray:
        """Offset and drift: an average over whole periods, to which the artifact adds nothing."""
        width = round(period or self.period)
        return ndimage.uniform_filter1d(ndimage.uniform_filter1d(data, width), width)

    def _batches(self, n_rows: int) -> Iterator[slice]:
        size = max(_BATCH_VALUES // (n_rows * self.length), 1)
        return (slice(first, first + size) for first in range(0, len(self), size))

    def _rise(self, time: np.ndarray) -> np.ndarray:
        return 0.5 + 0.5 * np.sin(np.pi * np.clip(time / self._ramp, -0.5, 0.5))

    def _turn(self, samples: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(samples, self.hz / self.sfreq)).astype(np.complex64)


def _chirp_transform(n_in: int, n_out: int, cycles: float) -> Callable[[np.ndarray], np.ndarray]:
    """``y[k] = sum(x[n] * exp(2j * pi * cycles * n * k))`` on the last axis, in single precision."""
    size = fft.next_fast_len(n_in + n_out - 1)
    chirp = np.exp(1j * np.pi * cycles * np.arange(max(n_in, n_out), dtype=float) ** 2)
    kernel = np.zeros(size, dtype=complex)
    kernel[:n_out], kernel[size - n_in + 1 :] = chirp[:n_out], chirp[1:n_in][::-1]
    response = fft.fft(kernel.conj()).astype(np.complex64)
    chirp = chirp.astype(np.complex64)

    def transform(x: np.ndarray) -> np.ndarray:
        padded = np.zeros((*x.shape[:-1], size), dtype=np.complex64)
        np.multiply(x, chirp[:n_in], out=padded[..., :n_in])
        padded = fft.fft(padded, overwrite_x=True)
        padded *= response
        return fft.ifft(padded, overwrite_x=True)[..., :n_out] * chirp[:n_out]

    return transform
