"""Where the EEG electrodes are: from electrodes.tsv, or from a standard montage by name."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from bids_eegfmri.common.errors import AppError
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.signals import Role
from bids_eegfmri.dataset.roles import electrode_name
from bids_eegfmri.dataset.sidecars import lookup
from bids_eegfmri.dataset.tables import parse_number, read_json, read_table, unquote

_TEN_FIVE = "colin27_1005"
_EGI = {
    32: "GSN-HydroCel-32",
    64: "GSN-HydroCel-65_1.0",
    128: "GSN-HydroCel-129",
    256: "GSN-HydroCel-257",
}
# Systems whose x axis points to the nose and whose y axis points left.
_NOSE_FIRST = ("ctf", "4dbti", "kityokogawa", "eeglab", "eeglab-hj")
_HEAD_RADIUS_M = 0.095


def find_positions(
    names: Sequence[str],
    roles: Sequence[Role],
    electrodes: Path | None,
    coordsystem: Path | None,
    record: StepRecord,
) -> np.ndarray | None:
    """(channels, 3) in metres with x right, y to the nose and z up; NaN where unknown."""
    keys = [
        electrode_name(name) if role == "eeg" else ""
        for name, role in zip(names, roles, strict=True)
    ]
    origin = _choose_montage([key for key in keys if key])
    positions = _place(keys, _montage(origin) if origin else {})
    if electrodes:
        try:
            measured = _read_measured(keys, electrodes, coordsystem, positions)
        except AppError as error:
            record.warn(f"The measured electrode positions were not used. {error}")
        else:
            if _known(measured).sum() > _known(positions).sum() / 2:
                positions, origin = measured, electrodes.name
    record.metrics["positions_from"] = origin
    if not _known(positions).any():
        record.info("The electrodes' positions are unknown; an electrodes.tsv would give them.")
        return None
    return positions


def _known(positions: np.ndarray) -> np.ndarray:
    return np.isfinite(positions).all(axis=1)


def _place(keys: Sequence[str], table: dict[str, np.ndarray]) -> np.ndarray:
    return np.array([table.get(key, np.full(3, np.nan)) for key in keys], dtype=float)


@cache
def _montage(name: str) -> dict[str, np.ndarray]:
    from mne.channels import compute_native_head_t, make_standard_montage

    montage = make_standard_montage(name)
    to_head = compute_native_head_t(montage, verbose="error")["trans"]
    return {
        label.lower(): to_head[:3, :3] @ position + to_head[:3, 3]
        for label, position in montage.get_positions()["ch_pos"].items()
    }


def _choose_montage(keys: Sequence[str]) -> str | None:
    """Numbered names mean a maker's cap only if they about fill it."""
    for size in (128, 160, 256):
        banks = {f"{bank}{n + 1}" for bank in "abcdefgh"[: size // 32] for n in range(32)}
        if len(banks.intersection(keys)) > 0.9 * max(size, len(keys)):
            return f"biosemi{size}"
    numbers = [int(key[1:]) for key in keys if re.fullmatch(r"e\d{1,3}", key)]
    if len(numbers) > len(keys) / 2:
        sizes = [size for size in _EGI if 0.95 * size <= max(numbers) <= size + 1]
        return _EGI[sizes[0]] if sizes else None
    return _TEN_FIVE if sum(key in _montage(_TEN_FIVE) for key in keys) > len(keys) / 2 else None


def _read_measured(
    keys: Sequence[str], electrodes: Path, coordsystem: Path | None, standard: np.ndarray
) -> np.ndarray:
    """Stated units and axes are often wrong, so the cloud's own size and layout come first."""
    table = {
        electrode_name(unquote(row["name"])): np.array([parse_number(row[a]) for a in "xyz"], float)
        for row in read_table(electrodes, required=("name", "x", "y", "z"))
    }
    points = _place(keys, {key: xyz for key, xyz in table.items() if key and xyz.any()})
    known = _known(points)
    if known.sum() < 4 or np.linalg.matrix_rank(points[known] - points[known].mean(axis=0)) < 3:
        return np.full_like(points, np.nan)
    shared = known & _known(standard)
    if shared.sum() >= 6:
        own, target = points[shared], standard[shared]
        spread, wanted = own - own.mean(axis=0), target - target.mean(axis=0)
        left, singular, right = np.linalg.svd(spread.T @ wanted)
        similarity = singular.sum() / (np.linalg.norm(spread) * np.linalg.norm(wanted))
        if similarity > 0.9:
            scale = singular.sum() / np.sum(spread**2)
            moved = (points - own.mean(axis=0)) @ left @ right * scale + target.mean(axis=0)
            return np.where(known[:, None], moved, standard)
    system = lookup(read_json(coordsystem), "EEGCoordinateSystem") if coordsystem else None
    if str(system).lower() in _NOSE_FIRST:
        points = points[:, [1, 0, 2]] * [-1, 1, 1]
    # The sphere through the points: |p|^2 = 2 c.p + r^2 - |c|^2.
    design = np.column_stack([2 * points[known], np.ones(known.sum())])
    centre = np.linalg.lstsq(design, np.sum(points[known] ** 2, axis=1))[0][:3]
    points = points - centre
    return points * _HEAD_RADIUS_M / np.median(np.linalg.norm(points[known], axis=1))
