"""Repeats of the artifact as harmonics of their period, which aligns them exactly.

A band-limited signal can be shifted by any fraction of a sample, and the period need not be a
whole number of samples: the chirp z-transform gives the harmonics at the cost of an FFT.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, ndimage

Transform = Callable[[np.ndarray], np.ndarray]

_N_PHASES = 8
_RAMP_S = 0.016
_BATCH_VALUES = 120_000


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
        if abs(self.period - round(self.period)) < 2e-4:
            self._forward, self._backward = _fourier_pair(round(self.period), self.length)
        else:
            self._forward = _chirp_transform(self.length, len(self.hz), -1 / self.period)
            self._backward = _chirp_transform(len(self.hz), self.length, 1 / self.period)

    def __len__(self) -> int:
        return len(self.onsets)

    def analyse(self, data: np.ndarray, numbers: np.ndarray | None = None) -> np.ndarray:
        """The spectra of all epochs, or of those with the given numbers."""
        onsets = self.onsets if numbers is None else self.onsets[numbers]
        spectra = np.empty((len(onsets), len(data), len(self.hz)), dtype=np.complex64)
        firsts = np.ceil(onsets - self._ramp).astype(int)
        scale = np.where(np.isin(self.hz, (0, self.hz[-1])), 1, 2) / self.period
        if self.period - 2 * (len(self.hz) - 1) > 0.5:
            scale[-1] *= 2  # the last harmonic is not at the Nyquist frequency
        for rows in self._batches(len(onsets), len(data)):
            time = firsts[rows, None] + np.arange(self.length) - onsets[rows, None] + self._ramp / 2
            windows = (self._rise(time) - self._rise(time - self.period)).astype(np.float32)
            block = np.zeros((len(windows), len(data), self.length), dtype=np.float32)
            for out, window, first in zip(block, windows, firsts[rows], strict=True):
                a, b = np.clip((-first, data.shape[1] - first), 0, self.length)
                np.multiply(
                    data[:, max(first + a, 0) : max(first + b, 0)], window[a:b], out=out[:, a:b]
                )
            turn = self._turn(onsets[rows] - firsts[rows]) * scale.astype(np.float32)
            np.multiply(self._forward(block), turn[:, None], out=spectra[rows])
        return spectra

    def waveforms(self, spectra: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Each epoch's number, samples and waveform. 2-D spectra stand for all epochs."""
        shifts = self.bounds[:-1] - self.onsets
        steady = self._shifter(spectra) if spectra.ndim == 2 else None
        for rows in self._batches(len(self), spectra.shape[-2]):
            if steady and np.all(np.abs(shifts[rows] + self._ramp / 2 - 0.5) <= 0.5):
                block = steady(shifts[rows])
            else:
                own = spectra if steady else spectra[rows]
                block = self._backward(own * self._turn(shifts[rows])[:, None]).real
            for number, wave in enumerate(block, rows.start):
                first, last = self.bounds[number : number + 2]
                yield number, slice(first, last), wave[:, : last - first]

    def subtract(self, data: np.ndarray, spectra: np.ndarray) -> None:
        for _, samples, wave in self.waveforms(spectra):
            data[:, samples] -= wave

    def baseline(self, data: np.ndarray) -> np.ndarray:
        """Offset and drift: an average over whole periods, to which the artifact adds nothing."""
        width = round(self.period)
        return ndimage.uniform_filter1d(ndimage.uniform_filter1d(data, width), width)

    def _shifter(self, spectrum: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """One waveform at any sampling phase, interpolated between a few phases."""
        centre = 0.5 - self._ramp / 2
        nodes = np.polynomial.chebyshev.chebpts1(_N_PHASES)
        waves = self._backward(spectrum * self._turn(centre + nodes / 2)[:, None]).real
        flat = np.ascontiguousarray(waves).reshape(_N_PHASES, -1)
        inverse = np.linalg.inv(np.vander(nodes))

        def at(shifts: np.ndarray) -> np.ndarray:
            weights = np.vander(2 * (shifts - centre), _N_PHASES) @ inverse
            return (weights.astype(np.float32) @ flat).reshape(len(shifts), *waves.shape[1:])

        return at

    def _batches(self, n_epochs: int, n_rows: int) -> Iterator[slice]:
        size = max(_BATCH_VALUES // (n_rows * self.length), 1)
        return (slice(first, first + size) for first in range(0, n_epochs, size))

    def _rise(self, time: np.ndarray) -> np.ndarray:
        return 0.5 + 0.5 * np.sin(np.pi * np.clip(time / self._ramp, -0.5, 0.5))

    def _turn(self, samples: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(samples, self.hz / self.sfreq)).astype(np.complex64)


def _fourier_pair(period: int, length: int) -> tuple[Transform, Transform]:
    """The same two transforms as plain FFTs, for a period of whole samples."""

    def forward(x: np.ndarray) -> np.ndarray:
        for first in range(period, length, period):
            x[..., : min(period, length - first)] += x[..., first : first + period]
        return fft.rfft(x[..., :period])

    harmonics = np.arange(period // 2 + 1)
    scale = np.where(2 * harmonics % period, period / 2, period).astype(np.float32)

    def backward(spectrum: np.ndarray) -> np.ndarray:
        wave = fft.irfft(spectrum * scale, period)
        return np.concatenate([wave, wave[..., np.arange(length - period) % period]], axis=-1)

    return forward, backward


def _chirp_transform(n_in: int, n_out: int, cycles: float) -> Transform:
    """``y[k] = sum(x[n] * exp(2j * pi * cycles * n * k))`` on the last axis, in float32."""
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
