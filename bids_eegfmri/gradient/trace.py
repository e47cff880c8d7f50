"""A few high-passed channels at the full rate, on which the scanner is timed."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from bids_eegfmri.common.resampling import Reader
from bids_eegfmri.common.signals import Channels, SignalSource

_N_CHANNELS = 4
_N_PROBES = 24
_HIGH_PASS_S = 0.016
_BIN_S = 0.02
_MARGIN = 64
_FLAT_UV = 0.003  # from sample to sample; far below any amplifier's noise


@dataclass(frozen=True)
class Trace:
    """``data`` is (channels, samples); ``level_uv`` is its RMS in bins of ``bin_size`` samples."""

    data: np.ndarray
    sfreq: float
    level_uv: np.ndarray
    bin_size: int

    @property
    def bin_s(self) -> float:
        return self.bin_size / self.sfreq

    def read(self, start: int, stop: int) -> np.ndarray:
        """Samples ``start:stop``, with zeros beyond the recording."""
        low, high = max(start, 0), min(stop, self.data.shape[1])
        if (low, high) == (start, stop):
            return self.data[:, start:stop]
        out = np.zeros((len(self.data), stop - start), dtype=np.float32)
        if high > low:
            out[:, low - start : high - start] = self.data[:, low:high]
        return out

    def is_flat(self, start: float, stop: float) -> bool:
        """Whether these samples are constant, or a line drawn across missing ones."""
        part = self.data[:, max(round(start), 0) : max(round(stop), 0)]
        return part.shape[1] > 2 and bool(np.diff(part).std() < _FLAT_UV)


def read_trace(source: SignalSource, channels: Channels) -> Trace:
    picks = _timing_channels(source, channels)
    bin_size = max(round(_BIN_S * source.sfreq), 1)
    data = np.empty((len(picks), source.n_samples), dtype=np.float32)
    level = np.empty(source.n_samples // bin_size, dtype=np.float32)
    piece = bin_size * 512
    for start in range(0, source.n_samples, piece):
        stop = min(start + piece, source.n_samples)
        lead = min(start, 4 * bin_size)
        block = _high_pass(source.read(start - lead, stop, picks), source.sfreq)[:, lead:]
        data[:, start:stop] = block
        n_bins = (stop - start) // bin_size
        bins = block[:, : n_bins * bin_size].reshape(len(picks), n_bins, bin_size)
        power = np.sort(np.einsum("cbt,cbt->cb", bins, bins), axis=0)[(len(picks) - 1) // 2]
        level[start // bin_size :][:n_bins] = np.sqrt(power / bin_size)
    return Trace(data, source.sfreq, level, bin_size)


def mean_repeat(read: Reader, positions: np.ndarray | list[float], length: int) -> np.ndarray:
    """The mean of ``length`` samples from each fractional position, by sinc interpolation."""
    size = fft.next_fast_len(length + 2 * _MARGIN, real=True)
    window = taper(size, _MARGIN // 2)
    turns = 2j * np.pi * fft.rfftfreq(size)
    total = 0.0
    for position in positions:
        whole = round(float(position))
        block = read(whole - _MARGIN, whole - _MARGIN + size)
        block = (block - block.mean(axis=1, keepdims=True)) * window
        total = total + fft.rfft(block) * np.exp(turns * (position - whole)).astype(np.complex64)
    return fft.irfft(total, size)[:, _MARGIN : _MARGIN + length] / len(positions)


def taper(length: int, ramp: int) -> np.ndarray:
    """Ones, with raised-cosine ends."""
    inside = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return (np.sin(np.pi / 2 * np.minimum(inside / max(ramp, 1), 1)) ** 2).astype(np.float32)


def _high_pass(block: np.ndarray, sfreq: float) -> np.ndarray:
    # Causal, so that nothing of the artifact shows before it has begun.
    width = max(round(_HIGH_PASS_S * sfreq), 3)
    block = np.ascontiguousarray(block)
    return block - ndimage.uniform_filter1d(block, width, origin=(width - 1) // 2, mode="nearest")


def _timing_channels(source: SignalSource, channels: Channels) -> list[int]:
    """Channels with a strong artifact, short of the strongest, which may be clipped or broken."""
    pool = (
        channels.picks("eeg", good_only=True)
        or channels.picks("eeg", "eog", "ecg", "emg", "loop", "misc")
        or list(range(source.n_channels))
    )
    length = min(round(0.4 * source.sfreq), source.n_samples)
    starts = np.linspace(0, source.n_samples - length, _N_PROBES).astype(int)
    strength = np.array(
        [np.diff(source.read(at, at + length, pool)).std(axis=1) for at in starts.tolist()]
    )
    loudest = np.argsort(np.median(strength, axis=1))[-3:]
    typical = np.median(strength[loudest], axis=0)
    order = [index for index in np.argsort(typical) if typical[index] > 0] or [0]
    top = max(0.85 * (len(order) - 1), min(len(order), _N_CHANNELS) - 1)
    ranks = np.linspace(max(min(0.5 * len(order), top - _N_CHANNELS + 1), 0), top, _N_CHANNELS)
    return sorted({pool[order[round(rank)]] for rank in ranks})
