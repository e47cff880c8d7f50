"""The ballistocardiogram: head rotation, moving leads, scalp pulsation and the Hall voltage.

Each beat is a train of thrusts that ring the head on its cushion. The ringing outlasts the beat.
Every thrust varies from beat to beat in size and time, so that no few templates describe it.
"""

import numpy as np
from scipy.signal import fftconvolve

from bids_eegfmri.simulate.cap import unit
from bids_eegfmri.simulate.heart import Beats
from bids_eegfmri.simulate.randomness import Wander, add_bumps, stream
from bids_eegfmri.simulate.scenario import Scenario
from bids_eegfmri.simulate.trajectory import Trajectory, rotation_matrix
from bids_eegfmri.simulate.wiring import Wiring

_RING_S = 1.5
# Thrusts of one beat: latency from the main one (s), width (s), height.
_THRUSTS = np.array(
    [
        [-0.075, 0.02, -0.5], [0, 0.02, 1], [0.07, 0.025, -0.45], [0.16, 0.03, -0.3],
        [0.26, 0.02, 0.4], [0.34, 0.025, -0.2], [0.46, 0.04, 0.1],
    ]
)  # fmt: skip
# Resonances (lowest Hz, highest Hz, damping ratio) of nodding, of tilting and of four lead modes.
_MODES = np.array(
    [[2.7, 4.2, 0.17], [7.0, 11.0, 0.12], [4, 7, 0.2], [6, 10, 0.15], [9, 14, 0.12], [13, 20, 0.1]]
)
_NOD_RAD_S, _TILT_RAD_S = 3.6e-3, 1.6e-3
_LEADS_UV = np.array([6.0, 4.0, 3.5, 3.0])
_ARTERIES = unit([[-1, 0.3, 0], [1, 0.3, 0], [-0.5, -1, 0], [0.5, -1, 0], [0, 1, 0.3]])
_SCALP_UV, _HALL_UV = 22.0, np.array([14.0, 5.0])
# From beat to beat: each thrust's size against its own and against the main one's, and its time.
_OWN_SD, _STRAY_SD, _TIME_SD_S = 0.18, 0.13, 0.004


class Bcg:
    """Microvolts in every channel."""

    def __init__(
        self, scenario: Scenario, wiring: Wiring, beats: Beats, head: Trajectory, sfreq: float
    ):
        rng = stream(scenario.seed, "bcg")
        self._sfreq, self._head, self._beats = sfreq, head, beats
        gain = scenario.bcg_gain * scenario.field_t / 3 * rng.uniform(0.8, 1.2)
        self._kernels = self._ringing(rng)
        self._thrusts = [self._vary(rng, self._person_thrusts(rng, i)) for i in range(len(_MODES))]
        self._flows = [self._vary(rng, self._flow(rng), 0.3) for _ in range(len(_ARTERIES) + 2)]

        cap = wiring.cap
        contact = rng.normal(1, 0.5, (len(cap.sites), len(_ARTERIES)))
        scalp = np.column_stack([cap.patch(site, 0.3) for site in _ARTERIES]) * contact * _SCALP_UV
        # Blood that flows across the field polarises the head, whatever the wiring.
        hall = cap.sites @ unit(np.eye(3)[:2] + rng.normal(0, 0.25, (2, 3))).T * _HALL_UV
        leads = wiring.slack(rng, len(_LEADS_UV)) * _LEADS_UV
        columns = [-3e6 * wiring.area_m2, leads, wiring.on_scalp(np.hstack([scalp, hall]))]
        self._mixing = (gain * np.hstack(columns)).astype(np.float32)
        # Nodding and tilting are never purely about x and y, and the head also turns about z.
        self._axes = np.array([[1.0, 0, 0], [0, 1, 0]]) + rng.normal(0, 0.25, (2, 3))
        self._axes = unit(self._axes) * [[_NOD_RAD_S], [_TILT_RAD_S]] * rng.choice([-1, 1], (2, 1))

    def _ringing(self, rng: np.random.Generator) -> np.ndarray:
        """Each mode's velocity after an impulse, scaled so that a typical beat has an RMS of 1."""
        times_s = np.arange(int(_RING_S * self._sfreq)) / self._sfreq
        omega = 2 * np.pi * rng.uniform(_MODES[:, 0], _MODES[:, 1])[:, None]
        decay = omega * _MODES[:, 2:] * rng.uniform(0.8, 1.25, omega.shape)
        angle = np.exp(-decay * times_s) * np.sin(omega * times_s) * (1 - (times_s / _RING_S) ** 8)
        return np.diff(angle, append=0)

    def _person_thrusts(self, rng: np.random.Generator, mode: int) -> np.ndarray:
        shape = _THRUSTS * rng.normal(1, [0.1, 0.1, 0.3], _THRUSTS.shape).clip(0.3)
        shape[:, 0] += rng.normal(0, 0.012) * (mode > 0)
        shape[:, 1] *= 1 if mode == 0 else 0.55
        times_s = np.arange(-0.3, 1.0, 1 / self._sfreq)
        force = np.zeros(len(times_s))
        add_bumps(force, times_s, *shape.T)
        energy = np.sum(fftconvolve(force, self._kernels[mode]) ** 2) / self._sfreq
        return shape / [1, 1, np.sqrt(energy / 0.857)]

    @staticmethod
    def _flow(rng: np.random.Generator) -> np.ndarray:
        """A pressure wave: upstroke, peak, reflection and dicrotic wave."""
        shape = np.array(
            [[0, 0.025, 0.8], [0.06, 0.045, 0.7], [0.18, 0.06, -0.5], [0.33, 0.05, 0.3]]
        )
        return shape * rng.normal(1, 0.12, shape.shape) + [rng.uniform(-0.02, 0.05), 0, 0]

    def _vary(
        self, rng: np.random.Generator, shape: np.ndarray, stray: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Centres, widths and heights, (beats, thrusts), for one source."""
        beats, count = self._beats, len(shape)
        latency_s, width_s, height = shape.T
        by_breath, by_ectopy = rng.normal(0, [[0.1], [0.4]], (2, count))
        by_posture = rng.normal(0, 4.0, (3, count))
        slow = Wander(rng, count, 0.001, 0.02)(beats.r_peak_s).T
        own, other, late = np.moveaxis(rng.standard_normal((len(beats.rr_s), 3, count)), 1, 0)
        gains = 1 + _OWN_SD * own + 0.06 * slow + np.outer(beats.breath, by_breath)
        gains += np.outer(beats.ectopic, by_ectopy)
        gains += self._head.pose(beats.r_peak_s)[:, 3:] @ by_posture
        heights = height * gains + stray * _STRAY_SD * np.abs(height).max() * other
        jitter_s = _TIME_SD_S * late * (0.3 + np.abs(latency_s) / 0.2)
        centres_s = beats.pulse_s[:, None] + np.outer(beats.systole, latency_s) + jitter_s
        return centres_s, width_s, heights * beats.strength[:, None]

    def _traces(self, sources: list, start: int, stop: int) -> np.ndarray:
        times_s = np.arange(start, stop) / self._sfreq
        traces = np.zeros((len(sources), stop - start))
        for trace, source in zip(traces, sources, strict=True):
            add_bumps(trace, times_s, *source)
        return traces

    def read(self, start: int, stop: int) -> np.ndarray:
        forces = self._traces(self._thrusts, start - self._kernels.shape[1] + 1, stop)
        modes = fftconvolve(forces, self._kernels, mode="valid", axes=1)
        # The static field as the head sees it turns against the head's own rotation.
        field = rotation_matrix(self._head.pose(np.arange(start, stop) / self._sfreq)[:, 3:])[:, 2]
        turning = np.cross(field, modes[:2].T @ self._axes).T
        sources = np.vstack([turning, modes[2:], self._traces(self._flows, start, stop)])
        return self._mixing @ sources.astype(np.float32)
