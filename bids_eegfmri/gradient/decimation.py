"""The one pass over the whole recording, which also notes what only the full rate shows."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.resampling import Resampler
from bids_eegfmri.common.signals import SignalSource

_WINDOW_S = 0.125
_PIECE_VALUES = 2_000_000  # small enough for the processor's cache


@dataclass(frozen=True)
class Decimated:
    """The data at the lower rate, and each channel's full-rate extremes per window.

    ``bounds`` are the windows' edges in source samples. ``changes`` has, for each stimulus
    channel, the source samples at which its value changes, and the new values.
    """

    data: np.ndarray
    sfreq: float
    bounds: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    changes: dict[int, tuple[np.ndarray, np.ndarray]]


def decimate(source: SignalSource, sfreq: float, stim: list[int], n_threads: int) -> Decimated:
    resampler = Resampler(source.sfreq, sfreq, source.n_samples)
    window = 32 * max(round(_WINDOW_S * sfreq / 32), 1)
    edges = np.append(np.arange(0, max(resampler.n_out - window // 2, 1), window), resampler.n_out)
    bounds = np.append(np.round(edges[:-1] * resampler.step), source.n_samples).astype(int)
    n_windows = len(edges) - 1
    per_piece = max(round(_PIECE_VALUES / source.n_channels / window / resampler.step), 16)
    data = np.empty((source.n_channels, resampler.n_out), dtype=np.float32)
    lowest, highest = np.empty((2, source.n_channels, n_windows), dtype=np.float32)

    def work(first: int) -> list[tuple[np.ndarray, np.ndarray]]:
        last = min(first + per_piece, n_windows)
        found = []

        def read(start: int, stop: int) -> np.ndarray:
            block = source.read(start, stop)
            for index in range(first, last):
                part = block[:, bounds[index] - start : bounds[index + 1] - start]
                lowest[:, index], highest[:, index] = _extremes(part)
            for pick in stim:
                values = block[pick, bounds[first] - start : bounds[last] - start]
                at = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
                found.append((at + bounds[first], values[at]))
            return block

        data[:, edges[first] : edges[last]] = resampler.span(read, edges[first], edges[last])
        return found

    with ThreadPoolExecutor(max(n_threads, 1)) as pool:
        pieces = list(pool.map(work, range(0, n_windows, per_piece)))
    changes = {}
    for row, pick in enumerate(stim):
        at, values = (np.concatenate([piece[row][part] for piece in pieces]) for part in (0, 1))
        new = np.diff(values, prepend=np.nan) != 0
        changes[pick] = at[new], values[new]
    return Decimated(data, sfreq, bounds, lowest, highest, changes)


def _extremes(part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_channels, n = part.shape
    if part.flags.f_contiguous and n % 16 == 0:
        # In a multiplexed block, long rows of 16 samples reduce several times faster.
        rows = part.T.reshape(n // 16, -1)
        low, high = (x.reshape(16, n_channels) for x in (rows.min(axis=0), rows.max(axis=0)))
        return low.min(axis=0), high.max(axis=0)
    return part.min(axis=1), part.max(axis=1)


def stimulus_channel(at: np.ndarray, values: np.ndarray, ratio: float, n_out: int) -> np.ndarray:
    """A stimulus channel at ``ratio`` times its rate, with each code held for a sample at least.

    Where codes come faster than samples, each sample takes the largest.
    """
    nearest = np.minimum(np.round(at * ratio).astype(int), n_out - 1)
    order = np.arange(len(at))
    spread = np.maximum.accumulate(nearest - order) + order
    crowded = (spread - nearest).max() > 4
    out = values[np.searchsorted(nearest if crowded else spread, np.arange(n_out), "right") - 1]
    if crowded:
        np.maximum.at(out, nearest, values)
    return out
