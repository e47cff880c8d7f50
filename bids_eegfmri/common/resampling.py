"""Zero-phase resampling between any two rates, as matrix products."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

PASSBAND = 0.8  # of the lower Nyquist frequency; the stopband starts at that frequency
_HALF_WIDTH = 32  # in samples of the lower rate
_KAISER_BETA = 10.0  # 100 dB: a 10 mV artifact folds back as 0.1 uV
_TABLE_STEPS = 2048
_LONGEST_CYCLE = 640

_GRID = np.linspace(0, _HALF_WIDTH, _HALF_WIDTH * _TABLE_STEPS + 1)
_KERNEL = np.sinc(_GRID * (1 + PASSBAND) / 2) * np.i0(
    _KAISER_BETA * np.sqrt(1 - (_GRID / _HALF_WIDTH) ** 2)
)


class Resampler:
    """Resamples a recording of ``n_samples`` piece by piece; pieces join without a seam.

    Output sample 0 lies at input sample 0. The recording is mirrored at both ends; without
    ``mirror``, samples beyond the ends are read like any others.
    """

    def __init__(self, sfreq: float, out_sfreq: float, n_samples: int, *, mirror: bool = True):
        self._mirror = mirror
        self.n_samples = n_samples
        self.n_out = round(n_samples * out_sfreq / sfreq)
        self.step = sfreq / out_sfreq
        self._scale = max(self.step, 1.0)
        self.reach = 0 if self.step == 1 else int(np.ceil(_HALF_WIDTH * self._scale))
        ratio = Fraction(self.step).limit_denominator(_LONGEST_CYCLE)
        self._cyclic = abs(float(ratio) - self.step) * self.n_out < 1e-4
        self._block = 16 if self.step >= 8 else 64
        if self._cyclic:
            self.step = float(ratio)
            self._block = ratio.denominator * -(-self._block // ratio.denominator)
        self._width = int(np.ceil(self._block * self.step)) + 2 * self.reach + 1
        self._first_matrix = self._matrix(0)

    def span(self, read: Callable[[int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
        """Output samples ``start:stop``; ``read(a, b)`` gives input samples as (channels, b-a)."""
        if self.step == 1:
            return read(start, stop)
        blocks = range(start // self._block, -(-stop // self._block))
        low, high = self._origin(blocks[0]), self._origin(blocks[-1]) + self._width
        data = self._mirrored(read, low, high)
        matrix = self._first_matrix.astype(data.dtype)
        out = np.empty((len(data), len(blocks) * self._block), dtype=data.dtype)
        for index, block in enumerate(blocks):
            if not self._cyclic:
                matrix = self._matrix(block).astype(data.dtype)
            at = self._origin(block) - low
            out[:, index * self._block : (index + 1) * self._block] = (
                data[:, at : at + self._width] @ matrix
            )
        skip = start - blocks[0] * self._block
        return out[:, skip : skip + stop - start]

    def _origin(self, block: int) -> int:
        return round(block * self._block * self.step) - self.reach

    def _matrix(self, block: int) -> np.ndarray:
        centres = (block * self._block + np.arange(self._block)) * self.step - self._origin(block)
        distance = np.abs(np.arange(self._width)[:, None] - centres) / self._scale
        matrix = np.interp(distance, _GRID, _KERNEL, right=0.0)
        return matrix / matrix.sum(axis=0)

    def _mirrored(self, read: Callable[[int, int], np.ndarray], low: int, high: int) -> np.ndarray:
        if not self._mirror or (low >= 0 and high <= self.n_samples):
            return read(low, high)
        cycle = max(2 * self.n_samples - 2, 1)
        index = np.arange(low, high) % cycle
        index = np.minimum(index, cycle - index)
        first = int(index.min())
        return np.take(read(first, int(index.max()) + 1), index - first, axis=1)


def resample(data: np.ndarray, sfreq: float, out_sfreq: float) -> np.ndarray:
    """A new array at ``out_sfreq`` along the last axis, of ``round(n * out_sfreq / sfreq)``.

    The gain is 1 from DC to 0.8 of the lower Nyquist frequency. float64 stays float64; all else
    becomes float32.
    """
    dtype = np.float64 if data.dtype == np.float64 else np.float32
    rows = data.reshape(int(np.prod(data.shape[:-1])), data.shape[-1])
    resampler = Resampler(sfreq, out_sfreq, rows.shape[1])
    out = np.empty((len(rows), resampler.n_out), dtype=dtype)
    piece = 8192
    for start in range(0, resampler.n_out, piece):
        stop = min(start + piece, resampler.n_out)
        out[:, start:stop] = resampler.span(
            lambda a, b: rows[:, a:b].astype(dtype, copy=False), start, stop
        )
    return out.reshape(*data.shape[:-1], resampler.n_out)
