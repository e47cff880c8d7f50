"""What the EEG steps and the fMRI steps tell each other."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class BoldTiming:
    """What a BOLD series' header and sidecar say about its timing."""

    name: str
    tr_s: float
    n_volumes: int
    slice_times_s: tuple[float, ...] | None = None
    discarded_volumes: int | None = None


@dataclass(frozen=True)
class VolumeMatch:
    """When each volume of one BOLD series began, on the EEG's clock.

    ``onsets_s`` has a value per BOLD volume, NaN where the EEG does not cover it. Where the match
    is ambiguous it is None, and ``problem`` gives the counts and the remedy.
    """

    bold_name: str
    onsets_s: np.ndarray | None
    problem: str = ""


@dataclass(frozen=True)
class HeadTrack:
    """Head position through one BOLD series.

    ``volume_times`` counts volumes from the start of volume 0 (0.25 is the middle of its first
    half). ``parameters`` is (n, 6): translations in mm, then rotations in radians.
    """

    bold_name: str
    volume_times: np.ndarray
    parameters: np.ndarray
