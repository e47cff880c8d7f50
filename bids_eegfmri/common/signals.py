"""EEG as the science sees it: float32 microvolts, channels by samples."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

Role = Literal["eeg", "ecg", "loop", "eog", "emg", "stim", "misc"]


class SignalSource(Protocol):
    """A full-rate recording that is read in blocks, never whole."""

    sfreq: float
    n_channels: int
    n_samples: int

    def read(self, start: int, stop: int, picks: Sequence[int] | None = None) -> np.ndarray:
        """A new, finite float32 array (channels, stop - start) in any layout. Thread-safe."""
        ...


class ArraySource:
    """A recording that is in memory already."""

    def __init__(self, data: np.ndarray, sfreq: float):
        self.data = data
        self.sfreq = float(sfreq)
        self.n_channels, self.n_samples = data.shape

    def read(self, start: int, stop: int, picks: Sequence[int] | None = None) -> np.ndarray:
        rows = slice(None) if picks is None else list(picks)
        return np.array(self.data[rows, start:stop], dtype=np.float32)


@dataclass(frozen=True)
class Bundle:
    """Electrodes along one line of a dual-array cap, whose wires run together.

    ``names`` go front to back (longitudinal) or left to right (transverse).
    """

    label: str
    direction: Literal["longitudinal", "transverse"]
    names: tuple[str, ...]


@dataclass(frozen=True)
class Channels:
    """Names and roles in the source's order.

    ``bad`` maps a name to its reason. ``positions_m`` is (channels, 3) with x right, y to the nose
    and z up, NaN where unknown. ``clip_uv`` is (channels, 2), the lowest and highest value that
    the file can hold, where it says so. ``bundles`` are a dual-array cap's, in table order.
    """

    names: tuple[str, ...]
    roles: tuple[Role, ...]
    bad: dict[str, str] = field(default_factory=dict)
    positions_m: np.ndarray | None = None
    clip_uv: np.ndarray | None = None
    bundles: tuple[Bundle, ...] | None = None

    def picks(self, *roles: Role, good_only: bool = False) -> list[int]:
        return [
            index
            for index, (name, role) in enumerate(zip(self.names, self.roles, strict=True))
            if role in roles and not (good_only and name in self.bad)
        ]


@dataclass(frozen=True)
class Signal:
    """All channels in memory; sample 0 is the first sample of the source recording."""

    data: np.ndarray
    sfreq: float
    channels: Channels

    @property
    def duration_s(self) -> float:
        return self.data.shape[1] / self.sfreq
