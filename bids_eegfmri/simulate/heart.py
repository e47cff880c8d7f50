"""Heartbeats, and the ECG that they give inside the bore."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.simulate.randomness import ColouredNoise, Wander, add_bumps, stream
from bids_eegfmri.simulate.scenario import Scenario
from bids_eegfmri.simulate.trajectory import Breathing
from bids_eegfmri.simulate.wiring import Wiring


@dataclass(frozen=True)
class Beats:
    """``pulse_s`` is when the main thrust reaches the head; ``rr_s`` is the preceding interval."""

    r_peak_s: np.ndarray
    pulse_s: np.ndarray
    rr_s: np.ndarray
    ectopic: np.ndarray
    strength: np.ndarray
    breath: np.ndarray

    def within(self, start_s: float, stop_s: float) -> "Beats":
        part = slice(*np.searchsorted(self.r_peak_s, [start_s, stop_s]))
        return Beats(**{name: values[part] for name, values in vars(self).items()})

    @property
    def systole(self) -> np.ndarray:
        """The length of ejection, against that at 70 beats a minute."""
        return (self.rr_s / 0.857) ** 0.3


def plan_beats(scenario: Scenario, breathing: Breathing) -> Beats:
    """From before the recording starts to after it ends, so that its edges are like its middle."""
    rng = stream(scenario.seed, "heart")
    bpm, delay_s, arrhythmia = rng.uniform([56, 0.17, 0.025], [80, 0.25, 0.06])
    mean_s = 60 / (scenario.heart_bpm or bpm)
    depth = min(mean_s / 0.857, 1.2)  # a fast heart varies less
    wander = Wander(rng, 2, 0.003, 0.11)
    rows = []
    sinus_s = previous_s = -3.0 - rng.random()
    ectopic = False
    while sinus_s < scenario.duration_s + 1:
        now = np.array([sinus_s])
        slow, breath = wander(now)[:, 0], breathing(now)[0]
        change = 0.03 * slow[0] - arrhythmia * breath + 0.012 * rng.standard_normal()
        interval_s = mean_s * (1 + depth * change)
        sinus_s += interval_s
        # A ventricular beat comes early and hides the next sinus beat: a compensatory pause.
        ectopic = rng.random() < scenario.ectopic_fraction and not ectopic
        r_s = sinus_s - ectopic * interval_s * rng.uniform(0.28, 0.42)
        rows.append((r_s, r_s - previous_s, ectopic, breath, slow[1]))
        previous_s = r_s
    r_peak_s, rr_s, early, breaths, tone = np.array(rows).T
    noise = rng.standard_normal((2, len(rows)))
    delays_s = scenario.bcg_delay_slope * (rr_s - mean_s) + 0.002 * noise[0]
    delays_s += scenario.bcg_delay_s or delay_s
    # A longer filling time gives a stronger beat.
    strength = (rr_s / mean_s) ** 0.6 * np.exp(0.2 * breaths + 0.07 * tone + 0.09 * noise[1])
    pulse_s = r_peak_s + delays_s + 0.04 * early
    return Beats(r_peak_s, pulse_s, rr_s, early > 0, strength * (1 - 0.2 * early), breaths)


# Rows of latency after R (s), width (s) and height (against R).
_SINUS = np.array(
    [
        [-0.16, 0.022, 0.1],
        [-0.024, 0.007, -0.12],
        [0, 0.009, 1],
        [0.026, 0.009, -0.3],
        [0.27, 0.05, 0.25],
    ]
)
_VENTRICULAR = np.array([[0, 0.024, 1.2], [0.065, 0.028, -0.7], [0.28, 0.06, -0.45]])
# Blood that is ejected across the static field, and its later surges, at 3 T.
_FLOW = np.array(
    [
        [0.1, 0.022, -0.45], [0.185, 0.022, 1.7], [0.245, 0.018, 1.2], [0.305, 0.018, 0.9],
        [0.45, 0.05, -0.65], [0.7, 0.09, 0.45],
    ]
)  # fmt: skip


class Ecg:
    """The ECG channel; ``fails_at_s`` is when a failing electrode comes off."""

    def __init__(self, scenario: Scenario, wiring: Wiring, beats: Beats, sfreq: float):
        rng = stream(scenario.seed, "ecg")
        self._beats, self._sfreq = beats, sfreq
        self._gain_uv = rng.uniform(650, 1100) * (-1 if scenario.ecg == "inverted" else 1)
        self._column = (np.array(wiring.roles) == "ecg")[:, None]
        self._flow = _FLOW * rng.normal(1, [0.04, 0.1, 0.12], _FLOW.shape)
        self._flow[:, 2] *= (scenario.field_t / 3) ** 0.8
        self._flow_gains = rng.normal(1, 0.12, (len(beats.rr_s), len(_FLOW)))
        share = rng.uniform(0.4, 0.6) if scenario.ecg == "failing" else np.inf
        self.fails_at_s = share * scenario.duration_s
        self._noise = ColouredNoise(
            scenario.seed, "ecg", 2, sfreq, lambda hz: 1 / (0.3 + hz) + 0.02
        )

    def read(self, start: int, stop: int) -> np.ndarray:
        times_s = np.arange(start, stop) / self._sfreq
        beats, trace = self._beats, np.zeros(stop - start)
        for shape, chosen in ((_SINUS, ~beats.ectopic), (_VENTRICULAR, beats.ectopic)):
            stretch = np.where(shape[:, 0] > 0.1, beats.systole[chosen, None], 1)
            centres_s = beats.r_peak_s[chosen, None] + shape[:, 0] * stretch
            heights = shape[:, 2] * (1 + 0.1 * beats.breath[chosen, None])
            add_bumps(trace, times_s, centres_s, shape[:, 1], heights)
        centres_s = beats.r_peak_s[:, None] + self._flow[:, 0] * beats.systole[:, None]
        heights = self._flow[:, 2] * self._flow_gains * beats.strength[:, None] ** 0.4
        add_bumps(trace, times_s, centres_s, self._flow[:, 1], heights)
        usual, loose = self._noise.read(start, stop)
        off = np.clip((times_s - self.fails_at_s) / 0.5, 0, 1)
        trace = (1 - off) * (self._gain_uv * trace + 70 * usual) + off * 900 * loose
        return self._column * trace.astype(np.float32)
