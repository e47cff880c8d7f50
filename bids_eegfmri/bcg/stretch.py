"""What every method takes and gives. Inside this package, arrays are samples by channels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bids_eegfmri.bcg.layout import Wiring

MIN_BEATS = 3


@dataclass(frozen=True)
class Stretch:
    """Up to a quarter of an hour of a recording, without its offsets and drift.

    The first ``n_good`` columns of ``data`` are the good EEG. The others (bad EEG, EOG) are
    cleaned too, but never inform a fit. ``positions`` are the good EEG's, from ``layout.place``.
    """

    data: np.ndarray
    sfreq: float
    n_good: int
    beats_s: np.ndarray
    usable: np.ndarray
    loops: np.ndarray
    positions: np.ndarray | None = None
    wiring: Wiring | None = None

    @property
    def rr_s(self) -> float:
        return typical_rr_s(self.beats_s)

    @property
    def held_out(self) -> np.ndarray:
        """True for the beats on which a fit is judged: every eighth, if that makes three."""
        index = np.arange(len(self.beats_s))
        return (index % 8 == 4) & (len(index) >= 24)


@dataclass(frozen=True)
class Fit:
    """An estimate of the artifact, and the means to judge it.

    ``held_out_artifact`` is the estimate made without the held-out beats. ``respond`` gives what
    the fitted cleaning would take from a further signal in the good EEG channels.
    ``repaired`` is the power, per sample, of movement that was removed on its map alone.
    ``beats_s`` are the beats as retimed by the fit, if it does that.
    """

    artifact: np.ndarray
    held_out_artifact: np.ndarray
    respond: Callable[[np.ndarray], np.ndarray]
    choices: dict[str, Any] = field(default_factory=dict)
    repaired: np.ndarray | None = None
    beats_s: np.ndarray | None = None


def typical_rr_s(beats_s: np.ndarray) -> float:
    return float(np.clip(np.median(np.diff(beats_s)), 0.3, 2.0))


def time_since_beat_s(beats_s: np.ndarray, sfreq: float, n_samples: int) -> np.ndarray:
    """For each sample; infinite before the first beat."""
    times_s = np.arange(n_samples) / sfreq
    return times_s - np.r_[-np.inf, beats_s][np.searchsorted(beats_s, times_s, side="right")]
