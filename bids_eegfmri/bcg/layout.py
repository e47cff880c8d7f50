"""Where electrodes lie: the bipolar pairs of a dual-array cap, and what is smooth on the scalp."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.signals import Bundle

_DIRECTIONS = ("longitudinal", "transverse")
_MIN_PAIRS = 3
# Power and width, in radians, of the broad and the focal part of the EEG.
SMOOTH_FIELDS = ((1.0, 1.0), (0.15, 0.45))


def place(positions_m: np.ndarray) -> np.ndarray | None:
    """Positions (channels, 2) seen from above, in radians from the vertex; NaN where unknown.

    None if a quarter or more are unknown.
    """
    known = positions_m[np.isfinite(positions_m).all(axis=1)]
    if len(np.unique(known, axis=0)) <= 0.75 * len(positions_m):
        return None
    design = np.column_stack([2 * known, np.ones(len(known))])
    centre = np.linalg.lstsq(design, np.sum(known**2, axis=1))[0][:3]
    x, y, z = (positions_m - centre).T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return polar[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum((first[:, None] - second[None]) ** 2, axis=2)


def smooth_covariance(positions: np.ndarray) -> np.ndarray:
    """The spatial covariance to be expected of EEG, under any reference."""
    squared = squared_distances(positions, positions)
    fields = sum(power * np.exp(-squared / (2 * width**2)) for power, width in SMOOTH_FIELDS)
    return 3.0 + fields + 0.003 * np.eye(len(positions))


@dataclass(frozen=True)
class Wiring:
    """The four bipolar sets of Klovatch-Podlipsky et al. 2016, as pairs of channel indices.

    ``along`` and ``across`` each hold the front-to-back pairs, then the left-to-right ones.
    ``arrays`` holds the channels of each array. Channels in no bundle have no position (NaN).
    """

    along: tuple[np.ndarray, ...]
    across: tuple[np.ndarray, ...]
    arrays: tuple[np.ndarray, ...]
    positions: np.ndarray

    @property
    def pairs(self) -> np.ndarray:
        return np.vstack([*self.along, *self.across])

    def compare(self, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For referential maps (channels, n): the first two criteria of the paper.

        These are the correlation of the along- and across-bundle maps and their ratio of
        amplitudes, across over along, each in the orientation where it is larger.
        """
        correlations, ratios = [], []
        for pair_sets in zip(self.along, self.across, strict=True):
            centres = [self.positions[pairs].mean(axis=1) for pairs in pair_sets]
            places = np.vstack(centres)
            fields, sizes = [], []
            for pairs, centre in zip(pair_sets, centres, strict=True):
                steps = self.positions[pairs[:, 1]] - self.positions[pairs[:, 0]]
                slopes = (maps[pairs[:, 1]] - maps[pairs[:, 0]]) / np.hypot(*steps.T)[:, None]
                kernel = np.exp(-squared_distances(places, centre) / (2 * 0.3**2)) + 1e-12
                field = kernel @ slopes / kernel.sum(axis=1, keepdims=True)
                field -= field.mean(axis=0)
                fields.append(field / (np.linalg.norm(field, axis=0) + 1e-20))
                sizes.append(np.abs(slopes).mean(axis=0))
            correlations.append(np.sum(fields[0] * fields[1], axis=0))
            # A map with no slope in one orientation must not be judged by a ratio of nothings.
            ratios.append(sizes)
        along, across = np.array(ratios).transpose(1, 0, 2)
        ratio = across / (along + 0.1 * along.mean(axis=0) + 1e-20)
        return np.max(correlations, axis=0), ratio.max(axis=0)


def wire(bundles: Sequence[Bundle], names: Sequence[str], positions: np.ndarray | None) -> Wiring:
    """The bipolar sets among the channels ``names``; without positions, on the table's grid."""
    index = {name: number for number, name in enumerate(names)}
    bundled = [index[name] for bundle in bundles for name in bundle.names if name in index]
    if positions is not None and np.isnan(positions[bundled]).any():
        positions = None
    places = np.full((len(names), 2), np.nan)
    along, across, arrays = [], [], []
    for direction in _DIRECTIONS:
        lines = [bundle.names for bundle in bundles if bundle.direction == direction]
        rows = []
        for number, line in enumerate(lines):
            row = np.array([index[name] for name in line if name in index], int)
            steps = np.array([step for step, name in enumerate(line) if name in index])
            side = 3.2 * ((number + 0.5) / len(lines) - 0.5)
            down = 3.2 * (steps + 0.5 - len(line) / 2) / max(map(len, lines))
            grid = (side, -down) if direction == "longitudinal" else (down, -side)
            places[row] = np.column_stack(np.broadcast_arrays(*grid))
            if positions is not None:
                places[row] = positions[row]
            if len(row):
                rows.append(row)
        if positions is not None:
            # Left to right, or front to back, whatever the table's order.
            key = np.array([1, 0]) if direction == "longitudinal" else np.array([0, -1])
            rows = [rows[i] for i in np.argsort([places[row].mean(axis=0) @ key for row in rows])]
        along.append(np.array([pair for row in rows for pair in pairwise(row)]))
        across.append(np.array([p for a, b in pairwise(rows) for p in _facing(a, b, places)]))
        if min(len(along[-1]), len(across[-1])) < _MIN_PAIRS:
            raise BadDataError(
                f"The {direction} bundles give too few bipolar pairs of good EEG channels",
                "List at least two bundles of three electrodes in each direction.",
            )
        arrays.append(np.concatenate(rows))
    # Pairs across longitudinal bundles run left to right, and the reverse.
    return Wiring(tuple(along), tuple(across[::-1]), tuple(arrays), places)


def _facing(first: np.ndarray, second: np.ndarray, places: np.ndarray) -> list[tuple[int, int]]:
    """Each electrode of the shorter bundle with its nearest in the longer."""
    squared = squared_distances(places[first], places[second])
    if len(first) <= len(second):
        return list(zip(first, second[squared.argmin(axis=1)], strict=True))
    return list(zip(first[squared.argmin(axis=0)], second, strict=True))
