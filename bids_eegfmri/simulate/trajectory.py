"""The one head trajectory that drives the EEG's artifacts, the loops and the images."""

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import erf

from bids_eegfmri.simulate.randomness import Wander, stream
from bids_eegfmri.simulate.scenario import Scenario

# Rotations are about this point of the anatomical image, which is the centre of the BOLD grid.
CENTRE_MM = np.array([0.0, 0.0, 12.0])
# A head turns about where it rests on the cushion.
_PIVOT_MM = np.array([0.0, -70.0, -40.0])
# A movement of 1 mm: nodding and sliding along the bore are the easiest.
_EASE = np.array([0.3, 0.2, 0.5, 0.009, 0.005, 0.006])


def rotation_matrix(angles_rad: np.ndarray) -> np.ndarray:
    """Rz Ry Rx, for (..., 3) angles."""
    return Rotation.from_euler("xyz", angles_rad).as_matrix()


class Breathing:
    """Chest expansion from about -1 to 1, wandering in rate and depth."""

    def __init__(self, seed: int):
        rng = stream(seed, "breathing")
        self.rate_hz = rng.uniform(0.2, 0.32)
        self._wander = Wander(rng, 2, 0.005, 0.04)

    def __call__(self, times_s: np.ndarray) -> np.ndarray:
        phase, depth = self._wander(times_s)
        return (1 + 0.2 * depth) * np.sin(2 * np.pi * self.rate_hz * times_s + 1.5 * phase)


def _about_pivot(moves: np.ndarray) -> np.ndarray:
    shifted = moves.copy()
    shifted[:, :3] += np.cross(moves[:, 3:], -_PIVOT_MM)
    return shifted


def _moves(rng: np.random.Generator, count: int, size_mm: float) -> np.ndarray:
    """Rigid moves that displace points 50 mm from the centre by about ``size_mm``."""
    moves = _about_pivot(rng.standard_normal((count, 6)) * _EASE)
    size = np.linalg.norm(moves * [1, 1, 1, 50, 50, 50], axis=1, keepdims=True)
    return moves / size * size_mm * rng.uniform(0.7, 1.3, (count, 1))


class Trajectory:
    """Drift, breathing, steps to a new position and jerks that return to the old one."""

    def __init__(self, scenario: Scenario):
        rng = stream(scenario.seed, "trajectory")
        self.breathing = Breathing(scenario.seed)
        self._wander = Wander(rng, 3, 0.0005, 0.008)
        self._drift = _moves(rng, 3, scenario.head_drift_mm / np.sqrt(3))
        self._nod = _about_pivot(np.array([[0, 0, 0.01, 2e-4, 4e-5, 0]]) * rng.uniform(0.6, 1.4))
        count = scenario.head_steps + scenario.head_jerks
        self.is_step = rng.permutation(count) < scenario.head_steps
        slots = (np.arange(count) + rng.uniform(0.15, 0.85, count)) / max(count, 1)
        self.centres_s = scenario.duration_s * (0.12 + 0.8 * slots)
        self.widths_s = np.where(self.is_step, 0.2, 0.11) * rng.uniform(0.7, 1.6, count)
        self._moves = _moves(rng, count, scenario.movement_mm)
        # No movement is a straight line: each has a wobble in another direction.
        self._wobbles = _moves(rng, count, 0.1 * scenario.movement_mm)
        self._wobble_hz = rng.uniform(1.5, 4.0, count)
        self._origin = np.zeros(6)
        self._origin = self.pose(np.zeros(1))[0]

    @property
    def spans_s(self) -> np.ndarray:
        """(movements, 2): the start and end of each."""
        return self.centres_s[:, None] + 3 * self.widths_s[:, None] * [-1, 1]

    def pose(self, times_s: np.ndarray) -> np.ndarray:
        """(times, 6): translations in mm, then rotations in radians, from the pose at time 0."""
        pose = self._wander(times_s).T @ self._drift + self.breathing(times_s)[:, None] * self._nod
        for i, (centre, width) in enumerate(zip(self.centres_s, self.widths_s, strict=True)):
            x = (times_s - centre) / width
            near = np.abs(x) < 7
            bell = np.exp(-0.5 * x[near] ** 2)
            wobble = bell * np.sin(2 * np.pi * self._wobble_hz[i] * width * x[near])
            course = (1 + erf(x[near] / np.sqrt(2))) / 2 if self.is_step[i] else bell
            pose[near] += np.outer(course, self._moves[i]) + np.outer(wobble, self._wobbles[i])
            if self.is_step[i]:
                pose[x >= 7] += self._moves[i]
        return pose - self._origin
