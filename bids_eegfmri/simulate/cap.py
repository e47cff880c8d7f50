"""Where the electrodes lie. Directions are unit vectors: x right, y to the nose, z up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.signals import Bundle

HEAD_RADIUS_M = 0.092

_NAMES_32 = (
    "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz Oz "
    "FC1 FC2 CP1 CP2 FC5 FC6 CP5 CP6 TP9 TP10 POz"
)
_NAMES_64 = _NAMES_32 + (
    " F1 F2 C1 C2 P1 P2 AF3 AF4 FC3 FC4 CP3 CP4 PO3 PO4 F5 F6 C5 C6 P5 P6 "
    "AF7 AF8 FT7 FT8 TP7 TP8 PO7 PO8 FT9 FT10 Fpz CPz"
)
# Two interleaved arrays (Klovatch-Podlipsky et al. 2016, Fig. 1), here on 10-05 positions.
_LONGITUDINAL = (
    "AF7 F7 FT7 T7 TP7 P7 PO7",
    "AF3 F3 FC3 C3 CP3 P3 PO3",
    "AFz Fz Cz CPz Pz POz Oz",
    "AF4 F4 FC4 C4 CP4 P4 PO4",
    "AF8 F8 FT8 T8 TP8 P8 PO8",
)
_TRANSVERSE = (
    "AFF5 AFF1 AFF2 AFF6",
    "FFT9 FFC5 FFC1 FFC2 FFC6 FFT10",
    "FCC5 FCC1 FCC2 FCC6",
    "CCP5 CCP1 CCP2 CCP6",
    "TPP9 CPP5 CPP1 CPP2 CPP6 TPP10",
    "PPO5 PPO1 PPO2 PPO6",
)


@dataclass(frozen=True)
class Cap:
    """The scalp electrodes, without the reference. ``montage`` is a name that MNE knows."""

    names: tuple[str, ...]
    directions: np.ndarray
    reference: str
    reference_direction: np.ndarray
    montage: str | None = None
    bundles: tuple[Bundle, ...] = ()

    @property
    def sites(self) -> np.ndarray:
        """The electrodes, then the reference."""
        return np.vstack([self.directions, self.reference_direction])

    def referenced(self, values: np.ndarray) -> np.ndarray:
        """Channel values from values at the ``sites``."""
        return values[:-1] - values[-1]

    def patch(self, direction: np.ndarray | Sequence[float], width_rad: float) -> np.ndarray:
        """A Gaussian patch of scalp, at the ``sites``."""
        angle = np.arccos(np.clip(self.sites @ unit(direction), -1, 1))
        return np.exp(-0.5 * (angle / width_rad) ** 2)


def unit(vectors: np.ndarray | Sequence) -> np.ndarray:
    array = np.asarray(vectors, dtype=float)
    return array / np.linalg.norm(array, axis=-1, keepdims=True)


def custom_cap(names: Sequence[str], positions: np.ndarray) -> Cap:
    """A cap for someone else's channels, referenced near FCz. Positions are in any unit."""
    points = np.asarray(positions, dtype=float)
    if points.shape != (len(names), 3) or len(names) < 4 or not np.isfinite(points).all():
        raise UsageError("The cap cannot be placed", "Give x, y and z for each of 4 or more names.")
    return Cap(tuple(names), _directions(points), "FCz", unit([0.0, 0.37, 0.93]))


def _directions(points: np.ndarray) -> np.ndarray:
    """As seen from the centre of the sphere that fits best."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=None)[0][:3]
    return unit(points - centre)


@cache
def standard_cap(kind: str) -> Cap:
    import mne

    montage, reference = ("GSN-HydroCel-257", "Cz") if kind == "egi" else ("colin27_1005", "FCz")
    positions = mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]
    directions = dict(zip(positions, _directions(np.array(list(positions.values()))), strict=True))
    bundles: tuple[Bundle, ...] = ()
    if kind == "egi":
        names = [name for name in positions if name != reference]
    elif kind == "dual-array":
        bundles = (
            *(
                Bundle(f"L{i}", "longitudinal", tuple(s.split()))
                for i, s in enumerate(_LONGITUDINAL, 1)
            ),
            *(
                Bundle(f"T{i}", "transverse", tuple(s.split()))
                for i, s in enumerate(_TRANSVERSE, 1)
            ),
        )
        names = [name for bundle in bundles for name in bundle.names]
    else:
        names = {"32": _NAMES_32, "64": _NAMES_64}[kind].split()
    chosen = np.array([directions[name] for name in names])
    return Cap(tuple(names), chosen, reference, directions[reference], montage, bundles)
