"""The smooth deformation between a template and the cap as it was worn.

A Gaussian process on the sphere of directions stands for the thesis's chain of rigid fit, stretch
and averaged displacements (Rodriguez 2016, steps 2.2 to 2.7). Unlike those it also says how sure
each prediction is, and how probable a whole labelling is.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from bids_eegfmri.electrodes.rays import unit
from bids_eegfmri.electrodes.templates import Template

# How far single electrodes stray from the smooth warp, in radians: 0.6 to 4.5 mm.
SCATTERS = np.geomspace(0.007, 0.05, 12)
GROUP_SIZE = 4


@dataclass(frozen=True)
class Stiffness:
    """The size and the reach of the cap's local distortions, in radians.

    ``mirrored`` is the share of them that is alike on both sides, as when the cap's maker and the
    template disagree.
    """

    size: float = 0.035
    reach: float = 0.6
    mirrored: float = 0.0

    def covariance(self, directions: np.ndarray, side: int = 1) -> np.ndarray:
        """Of the displacements across the midline (``side`` -1) or along it (1)."""
        cosine = directions @ directions.T
        opposite = directions @ (directions * [-1, 1, 1]).T
        local = np.exp((cosine - 1) / self.reach**2)
        local += side * self.mirrored * np.exp((opposite - 1) / self.reach**2)
        # The polynomial shifts, turns and stretches the cap as a whole.
        return 0.1**2 * (1 + cosine) + 0.06**2 * cosine**2 + self.size**2 * local


STIFFNESSES = [
    Stiffness(*values) for values in product((0.01, 0.022, 0.05), (0.4, 0.75), (0.0, 0.85))
]


@dataclass(frozen=True)
class Warp:
    """Where each electrode is expected from the others alone, and how surely (radians).

    ``from_afar`` predicts each fitted electrode without its nearest neighbours too.
    """

    expected: np.ndarray
    from_afar: np.ndarray
    deviation: np.ndarray
    log_evidence: float


def fit_warp(template: Template, rows: np.ndarray, found: np.ndarray, stiffness: Stiffness) -> Warp:
    """Fit the template's positions ``rows`` to ``found``, with the most probable scatter."""
    directions, loose = template.directions, template.looseness
    left, _, right = np.linalg.svd(found.T @ directions[rows])
    turn = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
    shifts = (found @ turn - directions[rows]) / loose[rows, None]

    parts = []
    evidence = np.zeros(len(SCATTERS))
    for side, axes in ((-1, [0]), (1, [1, 2])) if stiffness.mirrored else ((1, [0, 1, 2]),):
        covariance = stiffness.covariance(directions, side) / np.outer(loose, loose)
        values, vectors = np.linalg.eigh(covariance[np.ix_(rows, rows)])
        spread = values + SCATTERS[:, None] ** 2
        power = ((vectors.T @ shifts[:, axes]) ** 2).sum(1)
        # Three coordinates describe a direction, which has two degrees of freedom.
        evidence -= (power / spread / 2 + len(axes) / 3 * np.log(2 * np.pi * spread)).sum(1)
        parts.append((axes, covariance, vectors, spread))
    best = int(evidence.argmax())

    mean, variance = np.zeros_like(directions), np.zeros(len(directions))
    afar = np.zeros_like(shifts)
    groups = np.argsort(-directions[rows] @ directions[rows].T, axis=1)[:, :GROUP_SIZE]
    for axes, covariance, vectors, spread in parts:
        inverse = (vectors / spread[best]) @ vectors.T
        weights = inverse @ shifts[:, axes]
        cross = covariance[:, rows]
        part = cross @ weights
        unsure = covariance.diagonal() + SCATTERS[best] ** 2 - ((cross @ inverse) * cross).sum(1)
        # Each fitted electrode is predicted without itself (Rasmussen and Williams 2006, 5.4.2).
        part[rows] = shifts[:, axes] - weights / inverse.diagonal()[:, None]
        unsure[rows] = 1 / inverse.diagonal()
        mean[:, axes] = part
        blocks = inverse[groups[:, :, None], groups[:, None, :]]
        afar[:, axes] = shifts[:, axes] - np.linalg.solve(blocks, weights[groups])[:, 0]
        variance += unsure * len(axes) / 3
    return Warp(
        expected=unit(directions + mean * loose[:, None]) @ turn.T,
        from_afar=unit(directions[rows] + afar * loose[rows, None]) @ turn.T,
        deviation=np.sqrt(variance) * loose,
        log_evidence=float(evidence[best] - 2 * np.log(loose[rows]).sum()),
    )


def best_warp(template: Template, rows: np.ndarray, found: np.ndarray) -> tuple[Warp, Stiffness]:
    """The warp under the stiffness that these electrodes make most probable."""
    fits = [(fit_warp(template, rows, found, stiffness), stiffness) for stiffness in STIFFNESSES]
    return max(fits, key=lambda fit: fit[0].log_evidence)


def interpolate(template: Template, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A relative size known at the positions ``rows``, continued smoothly to all positions."""
    covariance = Stiffness().covariance(template.directions)[:, rows]
    noisy = covariance[rows] + 0.015**2 * np.eye(len(rows))
    return values.mean() + covariance @ np.linalg.solve(noisy, values - values.mean())
