"""Where on the head each channel lies, as a direction from the head's centre."""

import re

import numpy as np

from bids_eegfmri.common.signals import Channels

_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_EGI_SIZES = (32, 64, 128, 256)
_MIN_PLACED = 4


def site_name(name: str) -> str:
    """The electrode in a label such as ``EEG T3-Ref``, in lower case and by its present name."""
    name = re.sub(r"^eeg[ _-]*(?=[a-z])|[ _-]+(ref|avg|le)$|\.+$", "", name.strip().lower())
    return _OLD_NAMES.get(name, name)


def direction(tilt_deg: float, turn_deg: float) -> np.ndarray:
    """From the angle off the vertex and the angle from the nose towards the right ear."""
    tilt, turn = np.radians([tilt_deg, turn_deg])
    return np.array([np.sin(tilt) * np.sin(turn), np.sin(tilt) * np.cos(turn), np.cos(tilt)])


def directions(channels: Channels, picks: list[int]) -> np.ndarray:
    """Unit vectors (picks, 3), from the positions or else the names; NaN where neither tells."""
    points = None if channels.positions_m is None else channels.positions_m[picks]
    if points is None or np.isfinite(points).all(axis=1).sum() < _MIN_PLACED:
        points = _standard_positions(channels, picks)
    known = np.isfinite(points).all(axis=1)
    if known.sum() < _MIN_PLACED:
        return np.full((len(picks), 3), np.nan)
    design = np.column_stack([2 * points[known], np.ones(known.sum())])
    fit, _, rank, _ = np.linalg.lstsq(design, (points[known] ** 2).sum(axis=1), rcond=1e-3)
    points = points - fit[:3] * (rank == 4)
    return points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-12)


def _standard_positions(channels: Channels, picks: list[int]) -> np.ndarray:
    from mne.channels import make_standard_montage

    # E1 to En names another place on each size of net.
    numbers = [int(name[1:]) for name in channels.names if re.fullmatch(r"[Ee]\d+", name)]
    kind = "spherical_1005"
    if len(numbers) > len(picks) / 2:
        size = next((size for size in _EGI_SIZES if max(numbers) <= size + 1), _EGI_SIZES[-1])
        kind = f"GSN-HydroCel-{'64_1.0' if size == 64 else size}"
    places = make_standard_montage(kind).get_positions()["ch_pos"]
    places = {name.lower(): place for name, place in places.items()}
    return np.array([places.get(site_name(channels.names[i]), [np.nan] * 3) for i in picks])
