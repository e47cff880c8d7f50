"""Seeded random processes that can be read at any time, in any order, in bounded memory."""

import zlib
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

# Slow components end here, as a share of their rate, so that interpolation keeps them exact.
BAND_LIMIT = 0.4


def stream(seed: int, name: str, *keys: int) -> np.random.Generator:
    """A generator of its own for each purpose, so that switching one thing changes no other."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), *keys])


class Wander:
    """Smooth random curves of unit variance: sums of sinusoids within a band."""

    def __init__(self, rng: np.random.Generator, count: int, low_hz: float, high_hz: float):
        shape = (count, 8)
        self._omega = 2 * np.pi * low_hz * (high_hz / low_hz) ** rng.random(shape)
        self._phase = rng.uniform(0, 2 * np.pi, shape)

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        angles = self._omega[..., None] * times_s + self._phase[..., None]
        return np.sin(angles).sum(axis=1) / 2


class ColouredNoise:
    """Gaussian noise of unit variance with a given amplitude spectrum.

    Independent frames are cross-faded with windows whose squares sum to one.
    """

    HOP = 4096

    def __init__(
        self,
        seed: int,
        name: str,
        count: int,
        sfreq: float,
        spectrum: Callable[[np.ndarray], np.ndarray],
    ):
        self._seed, self._name, self._count = seed, name, count
        hz = fft.rfftfreq(2 * self.HOP, 1 / sfreq)
        gain = np.zeros(len(hz))
        band = (hz > 0) & (hz < BAND_LIMIT * sfreq)
        gain[band] = spectrum(hz[band])
        self._gain = (gain * self.HOP / np.linalg.norm(gain)).astype(np.float32)
        phase = (np.arange(2 * self.HOP) + 0.5) / (2 * self.HOP)
        self._window = np.sin(np.pi * phase).astype(np.float32)
        self._frame = lru_cache(maxsize=4)(self._make_frame)

    def _make_frame(self, index: int) -> np.ndarray:
        rng = stream(self._seed, self._name, index % 2**32)
        pairs = rng.standard_normal((self._count, 2 * len(self._gain)), dtype=np.float32)
        return fft.irfft(pairs.view(np.complex64) * self._gain) * self._window

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.zeros((self._count, stop - start), dtype=np.float32)
        for index in range(start // self.HOP - 1, (stop - 1) // self.HOP + 1):
            add_at(out, self._frame(index), index * self.HOP - start)
        return out


def add_at(target: np.ndarray, piece: np.ndarray, offset: int) -> None:
    """Add the part of ``piece`` that falls inside ``target`` along the last axis."""
    first, last = max(offset, 0), min(offset + piece.shape[-1], target.shape[-1])
    if first < last:
        target[..., first:last] += piece[..., first - offset : last - offset]


def add_bumps(
    target: np.ndarray,
    times_s: np.ndarray,
    centres_s: np.ndarray,
    widths_s: np.ndarray | float,
    heights: np.ndarray | float,
) -> None:
    """Add Gaussian bumps to a trace sampled at the rising ``times_s``; the last three broadcast."""
    centres, widths, sizes = (a.ravel() for a in np.broadcast_arrays(centres_s, widths_s, heights))
    firsts = np.searchsorted(times_s, centres - 5 * widths)
    lasts = np.searchsorted(times_s, centres + 5 * widths)
    for i in np.flatnonzero(lasts > firsts):
        part = slice(firsts[i], lasts[i])
        target[part] += sizes[i] * np.exp(-0.5 * ((times_s[part] - centres[i]) / widths[i]) ** 2)
