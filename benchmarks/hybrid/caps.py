"""Electrode positions, and signals carried from one cap to another."""

from collections.abc import Sequence

import mne
import numpy as np
from scipy.interpolate import RBFInterpolator

CAP_30 = (
    "Fpz F3 Fz F4 FC5 FC1 FC2 FC6 T7 C3 C4 Cz T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO7 PO3 POz PO4 "
    "PO8 O1 Oz O2"
)
_EXTRA = (
    "AFz Fp1 Fp2 F7 F8 TP9 TP10 F1 F2 C1 C2 P1 P2 AF3 AF4 FC3 FC4 CP3 CP4 F5 F6 C5 C6 P5 P6 AF7 "
    "AF8 FT7 FT8 TP7 TP8 FT9 FT10"
)


def cap_names(n_eeg: int) -> list[str]:
    if n_eeg == 256:
        return [f"E{number}" for number in range(1, 257)]
    return f"{CAP_30} {_EXTRA}".split()[:n_eeg]


def directions(names: Sequence[str]) -> np.ndarray:
    """Unit vectors from the centre of the head, channels x 3."""
    montage = "GSN-HydroCel-256" if names[0] == "E1" else "spherical_1005"
    known = mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]
    positions = np.array([known[name] for name in names])
    return positions / np.linalg.norm(positions, axis=1, keepdims=True)


def interpolation(source: Sequence[str], target: Sequence[str]) -> np.ndarray:
    """The target x source matrix of a spline that keeps shared channels as they are."""
    spline = RBFInterpolator(directions(source), np.eye(len(source)), kernel="linear")
    return spline(directions(target)).astype(np.float32)
