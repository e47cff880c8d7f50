"""The full-rate signal in microvolts, with what is not a number replaced and remembered."""

import threading
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bids_eegfmri.dataset.formats import EegFile

# Larger values overflow float32 when squared and summed, and no amplifier gives them.
_HUGE = 1e15
_BLOCK_VALUES = 2**21


class FileSource:
    """A ``SignalSource`` over an opened file.

    An unreadable sample becomes its channel's typical level, which does not depend on the block
    that it is read in.
    """

    def __init__(self, file: EegFile, scales: np.ndarray):
        self.sfreq = file.sfreq
        self.n_channels = len(file.names)
        self.n_samples = file.n_samples
        self._file = file
        self._scales = scales.astype(np.float32)[:, None]
        self._lock = threading.Lock()
        self._seen: list[tuple[int, int]] = []
        self._gaps: dict[int, list[np.ndarray]] = {}

    def read(self, start: int, stop: int, picks: Sequence[int] | None = None) -> np.ndarray:
        start, stop = max(int(start), 0), min(int(stop), self.n_samples)
        rows = list(range(self.n_channels) if picks is None else picks)
        if stop <= start or not rows:
            return np.empty((len(rows), max(stop - start, 0)), np.float32)
        whole = rows == list(range(self.n_channels))
        block = self._read_scaled(start, stop, None if whole else rows)
        if self._file.may_hold_nan:
            if not -_HUGE < block.min() <= block.max() < _HUGE:
                self._fill(block, rows, start)
            if whole:
                with self._lock:
                    self._seen.append((start, stop))
        return block

    def _read_scaled(self, start: int, stop: int, rows: list[int] | None) -> np.ndarray:
        scales = self._scales if rows is None else self._scales[rows]
        with np.errstate(over="ignore", invalid="ignore"):
            block = self._file.read(start, stop, rows)
            if (scales != 1).any():
                block *= scales
        return block

    def _fill(self, block: np.ndarray, rows: list[int], start: int) -> None:
        unreadable = ~(np.abs(block) < _HUGE)
        for row in np.flatnonzero(unreadable.any(axis=1)):
            known = self.excerpts[rows[row]][np.isfinite(self.excerpts[rows[row]])]
            block[row, unreadable[row]] = np.median(known) if len(known) else 0
            edges = np.flatnonzero(np.diff(unreadable[row], prepend=False, append=False))
            with self._lock:
                self._gaps.setdefault(rows[row], []).append(start + edges.reshape(-1, 2))

    @cached_property
    def excerpts(self) -> np.ndarray:
        """Short stretches from all over the recording, side by side, NaN where unreadable."""
        length = min(64, self.n_samples)
        starts = np.unique(np.linspace(0, self.n_samples - length, 50).astype(int)).tolist()
        data = np.hstack([self._read_scaled(start, start + length, None) for start in starts])
        return np.where(np.abs(data) < _HUGE, data, np.nan)

    def blocks(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Ranges of a size that is cheap to hold."""
        step = max(_BLOCK_VALUES // self.n_channels, 1)
        return [(first, min(first + step, stop)) for first in range(start, stop, step)]

    def unreadable(self) -> dict[int, np.ndarray]:
        """By channel, (n, 2) sample ranges that may overlap. Reads what has not been read yet."""
        position = 0
        seen = sorted(self._seen) if self._file.may_hold_nan else [(0, self.n_samples)]
        for start, stop in [*seen, (self.n_samples, self.n_samples)]:
            for first, last in self.blocks(position, start):
                self.read(first, last)
            position = max(position, stop)
        return {channel: np.concatenate(parts) for channel, parts in sorted(self._gaps.items())}
