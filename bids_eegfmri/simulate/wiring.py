"""The circuit of each channel, and the magnetic flux through it.

A circuit runs from the head's centre to an electrode, along its lead to the cable, and back by the
reference lead. In a field that is linear in space its flux follows exactly from two moments.
"""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.signals import Role
from bids_eegfmri.simulate.cap import HEAD_RADIUS_M, Cap, unit
from bids_eegfmri.simulate.randomness import stream
from bids_eegfmri.simulate.scenario import Scenario

# The field of each gradient coil per T/m, dB_i/dr_j, with the parts that Maxwell's equations add.
COIL_FIELDS = np.array(
    [
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        [[-0.5, 0, 0], [0, -0.5, 0], [0, 0, 1]],
    ]
)
_CABLE = unit([0.0, -0.15, 1.0])
_BRAIDS = unit([[-0.45, -0.2, 1.0], [0.45, -0.2, 1.0]])
_LOOP_SITES = unit(
    [
        [-0.6, 0.6, 0.5], [0.6, 0.6, 0.5], [-0.7, -0.5, 0.5], [0.7, -0.5, 0.5],
        [0.0, 0.1, 1.0], [0.0, -0.9, 0.4], [-1.0, 0.0, 0.2], [1.0, 0.0, 0.2],
    ]
)  # fmt: skip
_LOOP_AREA_M2 = 0.006


@dataclass(frozen=True)
class Wiring:
    """All channels: EEG, then the ECG, then the loops.

    ``area_m2`` is (channels, 3), the integral of the normal n over the circuit's surface;
    ``moment_m3`` is (channels, 3, 3), that of n_i r_j.
    """

    cap: Cap
    names: tuple[str, ...]
    roles: tuple[Role, ...]
    area_m2: np.ndarray
    moment_m3: np.ndarray

    def rows(self, role: Role) -> np.ndarray:
        return np.flatnonzero(np.array(self.roles) == role)

    def on_scalp(self, values: np.ndarray) -> np.ndarray:
        """Rows for all channels from values at the cap's sites; zero but for the EEG."""
        out = np.zeros((len(self.names), *values.shape[1:]))
        out[: len(self.cap.names)] = self.cap.referenced(values)
        return out

    def gradient_flux(self, rotation: np.ndarray, centre_m: np.ndarray) -> np.ndarray:
        """(channels, coils), in Wb per T/m, for a head turned so and centred there."""
        uniform = (self.area_m2 @ rotation.T) @ (COIL_FIELDS @ centre_m).T
        return uniform + np.einsum(
            "cij,kij->ck", rotation @ self.moment_m3 @ rotation.T, COIL_FIELDS
        )

    def slack(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(channels, count) patterns of leads that move against the head, of RMS 1 over the EEG.

        Neighbours and leads of one bundle move alike; the loops share only the smooth part.
        """
        cap = self.cap
        waves, phases = rng.normal(0, 1.6, (3, count)), rng.uniform(0, 2 * np.pi, count)
        own = 0.35 * rng.standard_normal((len(cap.sites), count))
        for bundle in cap.bundles:
            rows = [cap.names.index(name) for name in bundle.names]
            own[rows] = 0.4 * own[rows] + rng.standard_normal(count)
        length = np.arccos(np.clip(cap.sites @ _CABLE, -1, 1))[:, None]
        patterns = self.on_scalp(length * (np.sin(cap.sites @ waves + phases) + own))
        loops = self.rows("loop")
        patterns[loops] = np.sin(_LOOP_SITES[: len(loops)] @ waves + phases)
        patterns[self.rows("ecg")] = 2 * np.cos(phases)
        return patterns / np.sqrt(np.mean(patterns[: len(cap.names)] ** 2, axis=0))


def _lead(waypoints: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points in metres along the scalp, straying by a few millimetres between waypoints."""
    share = np.linspace(0, 1, 12, endpoint=False)[:, None]
    legs = []
    for a, b in zip(waypoints[:-1], waypoints[1:], strict=True):
        stray = 0.05 * np.linalg.norm(b - a) * np.sin(np.pi * share) * rng.standard_normal(3)
        legs.append(unit(a + share * (b - a) + stray))
    return HEAD_RADIUS_M * np.vstack([*legs, waypoints[-1]])


def _moments(path_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the fan of triangles between the head's centre and a path."""
    areas = np.cross(path_m[:-1], path_m[1:]) / 2
    return areas.sum(axis=0), areas.T @ (path_m[:-1] + path_m[1:]) / 3


def _routes(cap: Cap) -> list[np.ndarray]:
    """Waypoints of each lead. Neighbouring bundles leave at opposite ends, for different braids."""
    routes = [np.array([site, _CABLE]) for site in cap.sites]
    for index, bundle in enumerate(cap.bundles):
        rows = [cap.names.index(name) for name in bundle.names][:: 1 if index % 2 else -1]
        for place, row in enumerate(rows):
            routes[row] = np.vstack([cap.directions[rows[place:]], _BRAIDS[index % 2], _CABLE])
    return routes


def wire(scenario: Scenario, cap: Cap) -> Wiring:
    rng = stream(scenario.seed, "wiring")
    leads = [_moments(_lead(route, rng)) for route in _routes(cap)]
    area, moment = (cap.referenced(np.array(part)) for part in zip(*leads, strict=True))
    # The cable is not perfectly twisted: a small loop per channel, well above the head.
    twist = rng.normal(0, 1e-4, area.shape)
    areas, moments = [area + twist], [moment + twist[:, :, None] * np.array([0.0, -0.02, 0.25])]
    names: list[str] = list(cap.names)
    roles: list[Role] = ["eeg"] * len(names)

    def add(name: str, role: Role, area_m2: np.ndarray, centre_m: np.ndarray) -> None:
        names.append(name)
        roles.append(role)
        areas.append(area_m2[None])
        moments.append(np.outer(area_m2, centre_m)[None])

    ecg_area = rng.normal([0.003, 0.0015, 0.0], 0.0005)
    if scenario.ecg != "none":
        add("ECG", "ecg", ecg_area, np.array([-0.02, -0.08, -0.12]))
    for number, site in enumerate(_LOOP_SITES[: scenario.loops], 1):
        normal = unit(site + rng.normal(0, 0.1, 3))
        add(f"CWL{number}", "loop", _LOOP_AREA_M2 * normal, HEAD_RADIUS_M * site)
    return Wiring(cap, tuple(names), tuple(roles), np.vstack(areas), np.vstack(moments))
