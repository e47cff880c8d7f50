"""Zero-phase resampling between any two rates, as matrix products."""

from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial

import numpy as np

Reader = Callable[[int, int], np.ndarray]

PASSBAND = 0.8  # of the lower Nyquist frequency; the stopband starts at that frequency
_KAISER_BETA = 10.0  # 100 dB: a 10 mV artifact folds back as 0.1 uV
_TABLE_STEPS = 1024
_LONGEST_CYCLE = 640


class _Stage:
    """A windowed sinc, read every ``step`` input samples.

    ``half_width`` is in samples of the lower rate, and ``cutoff`` in its Nyquist frequencies.
    """

    def __init__(self, step: float, half_width: int, cutoff: float, n_out: int):
        self._scale = max(step, 1.0)
        self.reach = int(np.ceil(half_width * self._scale))
        self._grid, self._kernel = _kernel(half_width, cutoff)
        ratio = Fraction(step).limit_denominator(_LONGEST_CYCLE)
        self._cyclic = abs(float(ratio) - step) * n_out < 1e-4
        self._step = float(ratio) if self._cyclic else step
        self._block = 16 if step >= 4 else 64
        if self._cyclic:
            self._block = ratio.denominator * -(-self._block // ratio.denominator)
        self._width = int(np.ceil(self._block * self._step)) + 2 * self.reach + 1
        self._first_matrix = self._matrix(0)

    def span(self, read: Reader, start: int, stop: int) -> np.ndarray:
        blocks = range(start // self._block, -(-stop // self._block))
        low = self._origin(blocks[0])
        data = read(low, self._origin(blocks[-1]) + self._width).T
        matrix = self._first_matrix.astype(data.dtype)
        out = np.empty((len(blocks), self._block, data.shape[1]), dtype=data.dtype)
        for index, block in enumerate(blocks):
            if not self._cyclic:
                matrix = self._matrix(block).astype(data.dtype)
            at = self._origin(block) - low
            np.matmul(matrix, data[at : at + self._width], out=out[index])
        skip = start - blocks[0] * self._block
        return out.reshape(len(blocks) * self._block, -1)[skip : skip + stop - start].T

    def _origin(self, block: int) -> int:
        return round(block * self._block * self._step) - self.reach

    def _matrix(self, block: int) -> np.ndarray:
        centres = (block * self._block + np.arange(self._block)) * self._step - self._origin(block)
        distance = np.abs(np.arange(self._width) - centres[:, None]) / self._scale
        matrix = np.interp(distance, self._grid, self._kernel, right=0.0)
        return matrix / matrix.sum(axis=1, keepdims=True)


@cache
def _kernel(half_width: int, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(0, half_width, half_width * _TABLE_STEPS + 1)
    return grid, np.sinc(grid * cutoff) * np.i0(
        _KAISER_BETA * np.sqrt(1 - (grid / half_width) ** 2)
    )


class Resampler:
    """Resamples a recording of ``n_samples`` piece by piece; pieces join without a seam.

    Output sample 0 lies at input sample 0. The recording is mirrored at both ends; without
    ``mirror``, samples beyond the ends are read like any others. An output sample depends on
    ``reach`` input samples to either side.
    """

    def __init__(self, sfreq: float, out_sfreq: float, n_samples: int, *, mirror: bool = True):
        self._mirror = mirror
        self.n_samples = n_samples
        self.n_out = round(n_samples * out_sfreq / sfreq)
        self.step = sfreq / out_sfreq
        # Most of a large step is taken first with a short filter, at half the cost.
        factor = int(self.step / 2) if self.step >= 8 else 1
        self._stages = [_Stage(factor, 7, 1.0, self.n_out)] if factor > 1 else []
        self.reach = sum(stage.reach for stage in self._stages)
        if self.step != 1:
            self._stages.append(_Stage(self.step / factor, 32, (1 + PASSBAND) / 2, self.n_out))
            self.reach += factor * self._stages[-1].reach

    def span(self, read: Reader, start: int, stop: int) -> np.ndarray:
        """Output samples ``start:stop``; one ``read(a, b)`` gives the input as (channels, b-a)."""
        reader: Reader = partial(self._mirrored, read) if self._mirror else read
        for stage in self._stages:
            reader = partial(stage.span, reader)
        return reader(start, stop)

    def _mirrored(self, read: Reader, low: int, high: int) -> np.ndarray:
        if low >= 0 and high <= self.n_samples:
            return read(low, high)
        cycle = max(2 * self.n_samples - 2, 1)
        index = np.arange(low, high) % cycle
        index = np.minimum(index, cycle - index)
        first = int(index.min())
        return read(first, int(index.max()) + 1)[:, index - first]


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
