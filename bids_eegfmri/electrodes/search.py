"""Every way in which the template might lie on the protrusions.

The thesis grows its labelling outwards from nine landmark electrodes of one net (Rodriguez 2016,
steps 2.1 to 2.3). Other caps have no landmarks, so we grow one from every name that a few
protrusions on the crown could have. The labellings shifted by one electrode are among these, and
can be compared with the best.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bids_eegfmri.electrodes.rays import unit
from bids_eegfmri.electrodes.templates import UNLIKELY, Template
from bids_eegfmri.electrodes.warp import Stiffness

MAX_TILT = np.radians(48)  # of the cap in the scanner: the head's tilt and the cap's together
TWISTS = np.radians([-16, 0, 16])
N_SEEDS = 3
N_MODES = 36
SCATTER = 0.02


@dataclass(frozen=True)
class Targets:
    """The protrusions' directions, and the density per steradian of others like each by chance."""

    directions: np.ndarray
    clutter: np.ndarray
    clear: np.ndarray


def grow_labellings(template: Template, targets: Targets, keep: int) -> list[np.ndarray]:
    """The best distinct labellings, each as a target's index, or -1, per template position."""
    turns, starts = _starts(template, targets)
    if not len(turns):
        return []
    directions = template.directions
    values, vectors = np.linalg.eigh(Stiffness().covariance(directions))
    modes = (vectors * np.sqrt(np.maximum(values, 0)))[:, -N_MODES:]
    odds = np.log(template.presence / (1 - template.presence))
    noise = (SCATTER * template.looseness) ** 2

    # Each labelling sees the template in the order of distance from its own start.
    order = np.argsort(-directions[starts] @ directions.T, axis=1, kind="stable")
    seen = targets.directions @ turns
    match = (seen @ directions[starts, :, None]).argmax(1)
    n_all = len(directions)
    sizes = [size for size in (6, 11, 19, 31, 48, 72, 105, 150, 200) if size < n_all]
    # A label is given only once its place is known to a fraction of the spacing, so that growth
    # goes round a gap and does not leap it.
    rounds = [(size, 0.26) for size in (*sizes, n_all, n_all)]
    rounds += [(n_all, fraction) for fraction in (0.3, 0.3, 0.35, 0.45, 1.0, 1.0)]
    spacing = np.maximum(template.spacing, 0.17) * template.looseness
    for size, fraction in rounds:
        rows = order[:, :size]
        match = np.pad(match, ((0, 0), (0, size - match.shape[1])), constant_values=-1)
        shifts = np.take_along_axis(seen, match[..., None], 1) - directions[rows]
        mean, variance = _predict(modes[rows], shifts, (match >= 0) / noise[rows])
        variance += noise[rows]
        cosine = unit(directions[rows] + mean).astype(np.float32) @ seen.mT.astype(np.float32)
        match = cosine.argmax(2)
        distance2 = 2 - 2 * np.take_along_axis(cosine, match[..., None], 2)[..., 0]
        gain = odds[rows] - np.log(2 * np.pi * variance * targets.clutter[match])
        gain -= distance2 / (2 * variance)
        gain[variance > (fraction * spacing[rows]) ** 2] = -1
        # A protrusion goes to the position that wants it most.
        highest = np.zeros(seen.shape[:2])
        np.maximum.at(highest, (np.arange(len(match))[:, None], match), gain)
        won = (gain >= np.take_along_axis(highest, match, 1)) & (distance2 < 9 * variance)
        match = np.where(won, match, -1)
        score = (gain * won).sum(1)
        if size >= 48:
            alive = np.argsort(-score, kind="stable")[: max(40, int(0.55 * len(score)))]
            order, seen, match, score = order[alive], seen[alive], match[alive], score[alive]

    labellings = np.empty_like(match)
    np.put_along_axis(labellings, order, match, 1)
    kept: list[np.ndarray] = []
    for labelling in labellings[np.argsort(-score, kind="stable")]:
        if len(kept) < keep and all(disagreement(labelling, other) > 0.15 for other in kept):
            kept.append(labelling)
    return kept


def disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """The share of the first labelling's electrodes that the second does not have."""
    labelled = first >= 0
    return float((first != second)[labelled].mean()) if labelled.any() else 0.0


def _starts(template: Template, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
    """Rotations that each put one position of the template on one of the seeds."""
    clear = targets.directions[targets.clear]
    # The most reliable seeds are high on the head and surrounded by others.
    company = np.exp((clear @ clear.T - 1) / 0.4**2).sum(1)
    seeds: list[np.ndarray] = []
    for direction in clear[np.argsort(-company * (1.5 + clear[:, 2]), kind="stable")]:
        if len(seeds) < N_SEEDS and all(direction @ seed < np.cos(0.5) for seed in seeds):
            seeds.append(direction)

    turns, starts = [], []
    for seed in seeds:
        angle = np.arccos(np.clip(template.directions @ seed, -1, 1))
        near = np.flatnonzero((angle < MAX_TILT) & (template.presence > UNLIKELY))
        if not len(near):
            continue
        axes = unit(np.cross(template.directions[near], seed))
        onto = Rotation.from_rotvec(axes * angle[near, None])
        for twist in TWISTS:
            turns += list((Rotation.from_rotvec(seed * twist) * onto).as_matrix())
            starts += list(near)
    return np.array(turns), np.array(starts, int)


def _predict(
    modes: np.ndarray, shifts: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each position's shift and its variance from the other positions, for all labellings."""
    weighted = modes.mT * precision[:, None]
    spread = modes @ np.linalg.inv(weighted @ modes + np.eye(modes.shape[2]))
    mean = spread @ (weighted @ shifts)
    variance = (spread * modes).sum(2)
    leverage = (variance * precision)[..., None]
    return (mean - leverage * shifts) / (1 - leverage), variance / (1 - leverage[..., 0])
