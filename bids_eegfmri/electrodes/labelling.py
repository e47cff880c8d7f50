"""One name for each protrusion, and how much better that is than any other naming."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from bids_eegfmri.electrodes.search import Targets, grow_labellings
from bids_eegfmri.electrodes.templates import Template
from bids_eegfmri.electrodes.warp import Stiffness, Warp, fit_warp

MIN_MATCHES = 8
N_RIVALS = 10
TAILS = 8  # degrees of freedom: single electrodes stray further than a normal law allows
POSE_SD = np.radians([20, 10, 12])  # nodding, leaning and turning of the cap in the scanner

InView = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Labelling:
    """``match`` has a target's index, or -1, for each position of the template.

    ``score`` is the log odds of this labelling against all targets being clutter.
    """

    template: Template
    match: np.ndarray
    warp: Warp
    score: float

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.match >= 0)

    @property
    def named(self) -> dict[str, int]:
        pairs = zip(self.template.channels, self.match.tolist(), strict=True)
        return {name: target for name, target in pairs if name is not None and target >= 0}

    @property
    def pose(self) -> Rotation:
        return Rotation.align_vectors(self.warp.expected, self.template.directions)[0]


def rank_labellings(
    templates: Sequence[Template], targets: Targets, in_view: InView
) -> list[Labelling]:
    """The plausible labellings under all templates, best first."""
    ranked = []
    for template in templates:
        for match in grow_labellings(template, targets, N_RIVALS):
            if labelling := settle(template, match, targets, in_view, Stiffness()):
                ranked.append(labelling)
    return sorted(ranked, key=lambda labelling: -labelling.score)


def settle(
    template: Template, match: np.ndarray, targets: Targets, in_view: InView, stiffness: Stiffness
) -> Labelling | None:
    """Warp and assign in turn until nothing changes; None if too few electrodes are left."""
    for remaining in reversed(range(4)):
        rows = np.flatnonzero(match >= 0)
        if len(rows) < MIN_MATCHES:
            return None
        warp = fit_warp(template, rows, targets.directions[match[rows]], stiffness)
        gain = np.maximum(gains(template, warp, targets), 0)
        row, column = linear_sum_assignment(gain, maximize=True)
        update = np.full(len(match), -1)
        update[row] = np.where(gain[row, column] > 0, column, -1)
        if not remaining or np.array_equal(update, match):
            break
        match = update

    absent = np.log(1 - template.presence * in_view(warp.expected))
    present = np.log(template.presence[rows] / targets.clutter[match[rows]])
    pose = Rotation.align_vectors(warp.expected, template.directions)[0].as_rotvec()
    score = warp.log_evidence + present.sum() + absent[match < 0].sum()
    return Labelling(template, match, warp, float(score - ((pose / POSE_SD) ** 2).sum() / 2))


def gains(template: Template, warp: Warp, targets: Targets) -> np.ndarray:
    """The log odds that each target (column) is each electrode (row), and not clutter."""
    distance2 = np.maximum(2 - 2 * warp.expected @ targets.directions.T, 0)
    variance = warp.deviation[:, None] ** 2
    density = -np.log(2 * np.pi * variance) - (TAILS / 2 + 1) * np.log1p(
        distance2 / (TAILS * variance)
    )
    odds = np.log(template.presence / (1 - template.presence))
    gain = density + odds[:, None] - np.log(targets.clutter)
    reach = np.where(template.on_ear, 0.75, 0.6) * template.spacing
    return np.where(distance2 < reach[:, None] ** 2, gain, -np.inf)
