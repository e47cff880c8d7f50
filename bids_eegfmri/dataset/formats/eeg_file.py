"""What every format's reader returns, and the checks that they share."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import BadDataError, MissingInputError
from bids_eegfmri.common.events import Event
from bids_eegfmri.common.records import Notice
from bids_eegfmri.dataset import limits
from bids_eegfmri.dataset.files import reading

BlockReader = Callable[[int, int, Sequence[int] | None], np.ndarray]

COPY_AGAIN = "Copy or download it again, or export it again from the recording software."
_MICROVOLTS = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
# The last two are the micro sign in UTF-8 and in Shift JIS, once mistaken for Windows-1252.
_MICRO = ("u", "\u00b5", "\u03bc", "micro", "mu", "\ufffd", "?", "â\u00b5", "ƒê")


@dataclass
class EegFile:
    """A recording's header. ``read`` gives new float32 blocks in each channel's own unit.

    ``units`` and ``types`` are empty where the file does not say. ``value_range`` is
    (channels, 2) for files of integers. ``length_is_stated`` means that the header gives the
    number of samples, so that a truncated file cannot have gone unnoticed.
    """

    format: str
    path: Path | None
    names: list[str]
    units: list[str]
    types: list[str]
    sfreq: float
    n_samples: int
    read: BlockReader
    events: list[Event]
    breaks_s: list[float] = field(default_factory=list)
    start: datetime | None = None
    value_range: np.ndarray | None = None
    may_hold_nan: bool = True
    length_is_stated: bool = True
    notices: list[Notice] = field(default_factory=list)

    def __post_init__(self) -> None:
        names = [name.strip() or f"Ch{index + 1}" for index, name in enumerate(self.names)]
        counts = Counter(names)
        self.names = []
        for name in names:
            free = (f"{name}-{number}" for number in range(2 * len(names)))
            taken = {*counts, *self.names} if counts[name] > 1 else ()
            self.names.append(next(new for new in free if new not in taken) if taken else name)
        if repeated := [name for name, count in counts.items() if count > 1]:
            text = f"Channels that share a name ({', '.join(repeated)}) were numbered from 0."
            self.notices.append(Notice("warning", text))
        self.breaks_s = sorted({time for time in self.breaks_s if 0 < time < self.duration_s})

    @property
    def duration_s(self) -> float:
        return self.n_samples / self.sfreq


def microvolts_per(unit: str) -> float | None:
    """None for a unit that is not a voltage."""
    match = re.fullmatch(r"(.*?) ?v(olts?)?", unit.strip().lower())
    if not match:
        return None
    return 1.0 if match[1] in _MICRO else _MICROVOLTS.get(match[1])


def check_size(n_channels: float, sfreq: float, n_samples: float, path: Path | None) -> None:
    if not (n_channels >= 1 and sfreq >= 1 and n_samples >= 1):
        raise BadDataError(
            f"It holds no usable signal ({n_channels:g} channels, {sfreq:g} Hz, "
            f"{n_samples:g} samples)",
            COPY_AGAIN,
            path,
        )
    limits.check_limit(n_channels, limits.MAX_CHANNELS, "channels", path)
    limits.check_limit(sfreq, limits.MAX_RATE_HZ, "Hz", path)
    limits.check_limit(n_samples / sfreq, limits.MAX_DURATION_S, "seconds", path)


def find_member(header: Path, named: str, extension: str, notices: list[Notice]) -> Path:
    """The file that a header means by ``named``, although the files may have been renamed.

    BIDS gives a recording's files one name, so a namesake of the header goes first.
    """
    stated = header.parent / re.split(r"[\\/]", named.replace("$b", header.stem))[-1]
    namesakes = [header.with_name(header.stem + end) for end in (stated.suffix, extension)]
    for path in namesakes:
        if path != header and path.suffix and os.path.lexists(path):
            if named and path != stated:
                notices.append(
                    Notice(
                        "warning" if os.path.lexists(stated) else "info",
                        f"{header.name} names {stated.name}; its namesake {path.name} was read.",
                    )
                )
            return path
    if not named or not os.path.lexists(stated):
        return namesakes[-1]
    if stated.name.startswith("sub-") and os.path.lexists(stated.with_suffix(header.suffix)):
        raise MissingInputError(
            f"The file does not exist, and {stated.name}, which the header names, is another run's",
            "Restore the file.",
            namesakes[-1],
        )
    return stated


def read_into(path: Path, offset: int, buffer: np.ndarray) -> None:
    """Fill a contiguous array from a file. Each call has its own handle, for threads."""
    with reading(path), path.open("rb") as stream:
        stream.seek(offset)
        if stream.readinto(buffer.reshape(-1).view(np.uint8).data) != buffer.nbytes:
            raise BadDataError("The file became shorter while it was read", COPY_AGAIN, path)


@dataclass(frozen=True)
class BinaryReader:
    """Blocks of a bare array of samples, by time (multiplexed) or by channel."""

    path: Path
    dtype: np.dtype
    gains: np.ndarray
    n_samples: int
    multiplexed: bool = True
    offset: int = 0

    def __call__(self, start: int, stop: int, picks: Sequence[int] | None) -> np.ndarray:
        rows = slice(None) if picks is None else list(picks)
        gains = self.gains[rows].astype(np.float32)
        size = self.dtype.itemsize
        if not self.multiplexed:
            stored = np.empty((len(gains), stop - start), self.dtype)
            for row, channel in zip(stored, np.arange(len(self.gains))[rows], strict=True):
                read_into(self.path, self.offset + (channel * self.n_samples + start) * size, row)
            return np.multiply(stored, gains[:, None], dtype=np.float32)
        frame = len(self.gains) * size
        block = np.empty((stop - start, len(gains)), np.float32)
        # A buffer that stays in the processor's cache, however long the block.
        step = max(2**20 // frame, 1)
        buffer = np.empty((min(step, len(block)), len(self.gains)), self.dtype)
        for first in range(0, len(block), step):
            part = block[first : first + step]
            stored = buffer[: len(part)]
            read_into(self.path, self.offset + (start + first) * frame, stored)
            np.multiply(stored[:, rows], gains, out=part, dtype=np.float32)
        return block.T
