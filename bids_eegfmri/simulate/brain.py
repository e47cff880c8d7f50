"""What the cleaning must keep: dipoles in a layered sphere, with blinks and muscle."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.simulate.cap import HEAD_RADIUS_M, Cap, unit
from bids_eegfmri.simulate.randomness import ColouredNoise, Wander, add_bumps, stream
from bids_eegfmri.simulate.scenario import Scenario
from bids_eegfmri.simulate.wiring import Wiring

_BACKGROUND_DIPOLES, _BACKGROUND_RANK = 300, 80
_BACKGROUND_UV = 15.0
# Three occipital and two central rhythms, then the visual and the late evoked response.
_SITES = unit(
    [
        [-0.35, -0.9, 0.3], [0.35, -0.9, 0.3], [0, -0.7, 0.7], [-0.65, 0, 0.75], [0.65, 0, 0.75],
        [0.1, -1, 0.15], [0, -0.45, 0.9],
    ]
)  # fmt: skip
_RHYTHM_PEAK_UV = np.array([11.0, 11.0, 8.0, 4.0, 4.0])
# Rows of latency (s), width (s) and height.
_VISUAL = np.array([[0.1, 0.014, 7.0], [0.165, 0.02, -10.0], [0.24, 0.03, 4.0]])
_LATE = np.array([[0.36, 0.06, 9.0]])
_SPIKE_AND_WAVE = np.array(
    [[-0.028, 0.01, 0.15], [0, 0.011, -1], [0.042, 0.018, 0.35], [0.19, 0.065, -0.45]]
)
_BLINK = np.array([[0, 0.045, 0.8], [0.08, 0.08, 0.4]])


@dataclass(frozen=True)
class Spikes:
    """``peaks_s`` is the tip of each spike; ``direction`` points from the centre to the focus."""

    peaks_s: np.ndarray
    amplitudes_uv: np.ndarray
    direction: np.ndarray


def _event_times(
    rng: np.random.Generator, scenario: Scenario, gap_s: float, mean_s: float
) -> np.ndarray:
    gaps = gap_s + rng.exponential(max(mean_s - gap_s, 0), int(scenario.duration_s / gap_s) + 1)
    times_s = np.cumsum(gaps)
    return times_s[times_s < scenario.duration_s - 1]


def plan_spikes(scenario: Scenario) -> Spikes:
    rng = stream(scenario.seed, "spikes")
    direction = unit([rng.choice([-1, 1]), rng.uniform(-0.5, 0.7), rng.uniform(0.2, 0.7)])
    peaks_s = np.zeros(0)
    if scenario.spikes_per_minute:
        peaks_s = _event_times(rng, scenario, 0.8, 60 / scenario.spikes_per_minute)
    return Spikes(peaks_s, scenario.spike_uv * rng.lognormal(0, 0.3, len(peaks_s)), direction)


def plan_stimuli(scenario: Scenario) -> np.ndarray:
    """Onsets, each on a sample."""
    times_s = _event_times(stream(scenario.seed, "stimuli"), scenario, 1.2, 1.9)
    return np.round(times_s * scenario.rate_hz) / scenario.rate_hz


def lead_field(cap: Cap, positions_m: np.ndarray, orientations: np.ndarray) -> np.ndarray:
    """(sites, dipoles) potentials in MNE's four-layer sphere."""
    import mne

    names = [f"S{index}" for index in range(len(cap.sites))]
    sites = dict(zip(names, HEAD_RADIUS_M * cap.sites, strict=True))
    with mne.use_log_level("error"):
        info = mne.create_info(names, 1000.0, "eeg")
        info.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"))
        sphere = mne.make_sphere_model((0.0, 0.0, 0.0), HEAD_RADIUS_M)
        space = mne.setup_volume_source_space(pos={"rr": positions_m, "nn": orientations})
        forward = mne.make_forward_solution(info, None, space, sphere, meg=False)
    return np.einsum("sdk,dk->sd", forward["sol"]["data"].reshape(len(names), -1, 3), orientations)


class Brain:
    """Microvolts in every channel. ``spike_map`` is 1 where the spike is largest."""

    def __init__(
        self,
        scenario: Scenario,
        wiring: Wiring,
        spikes: Spikes,
        stimuli_s: np.ndarray,
        sfreq: float,
    ):
        rng, seed, cap = stream(scenario.seed, "brain"), scenario.seed, wiring.cap
        self._sfreq = sfreq
        cortex = rng.standard_normal((_BACKGROUND_DIPOLES, 3))
        cortex[:, 2] = np.abs(cortex[:, 2]) - 0.35
        directions = unit(
            np.vstack([_SITES + rng.normal(0, 0.08, _SITES.shape), spikes.direction, cortex])
        )
        named = len(_SITES) + 1
        depth = np.r_[[0.62] * len(_SITES), 0.7, rng.uniform(0.45, 0.8, len(cortex))]
        tilt = np.r_[[0.25] * named, [0.8] * len(cortex)][:, None]
        orientations = unit(directions + tilt * rng.standard_normal(directions.shape))
        field = wiring.on_scalp(
            lead_field(cap, HEAD_RADIUS_M * depth[:, None] * directions, orientations)
        )
        focal = field[:, :named] / np.abs(field[:, :named]).max(axis=0)
        self.spike_map = focal[:, -1]

        # Dipoles that share a spectrum are one Gaussian field; its modes are fewer than they.
        modes, sizes, _ = np.linalg.svd(field[: len(cap.names), named:], full_matrices=False)
        modes *= np.sign(modes[np.abs(modes).argmax(axis=0), np.arange(len(sizes))])
        background = np.zeros((len(field), min(len(sizes), _BACKGROUND_RANK)))
        background[: len(modes)] = (modes * sizes)[:, :_BACKGROUND_RANK]
        background *= _BACKGROUND_UV * np.sqrt(len(modes)) / np.linalg.norm(background)

        eyes = cap.patch([-0.35, 1, -0.25], 0.45) + cap.patch([0.35, 1, -0.25], 0.45)
        temples = np.column_stack(
            [cap.patch([x, y, -0.1], 0.3) for x in (-1, 1) for y in (-0.5, 0.4)]
        )
        columns = [
            background,
            focal[:, :5] * _RHYTHM_PEAK_UV * rng.uniform(0.7, 1.4),
            focal[:, 3:5] * 2.5,
            wiring.on_scalp(3.0 * temples),
            focal[:, 5:],
            wiring.on_scalp(eyes[:, None]),
        ]
        self._mixing = np.hstack(columns).astype(np.float32)

        self.alpha_hz = alpha_hz = rng.uniform(9, 11)
        slope = rng.uniform(0.6, 0.8)
        self._waxing = Wander(rng, 1, 0.01, 0.15)
        self._noises = [
            ColouredNoise(
                seed, "background", background.shape[1], sfreq, lambda hz: np.hypot(hz, 1) ** -slope
            ),
            ColouredNoise(
                seed, "alpha", 5, sfreq, lambda hz: 1 / (1 + ((hz - alpha_hz) / 0.8) ** 2)
            ),
            ColouredNoise(seed, "beta", 2, sfreq, lambda hz: np.exp(-(((hz - 20) / 5) ** 2))),
            ColouredNoise(
                seed, "muscle", 4, sfreq, lambda hz: hz**2 / (40**2 + hz**2) / (1 + hz / 100)
            ),
        ]
        self.blinks_s = _event_times(stream(seed, "blinks"), scenario, 1.0, 9.0)
        self._events = [
            _train(stream(seed, "visual"), stimuli_s, _VISUAL, 1.0, 0.2, 0.03),
            _train(stream(seed, "late"), stimuli_s, _LATE, 1.0, 0.3, 0.08),
            _train(
                stream(seed, "shapes"),
                spikes.peaks_s,
                _SPIKE_AND_WAVE,
                spikes.amplitudes_uv[:, None],
                0,
                0.1,
            ),
            _train(stream(seed, "lids"), self.blinks_s, _BLINK, 130.0, 0.2, 0.15),
        ]

    def read(self, start: int, stop: int) -> np.ndarray:
        times_s = np.arange(start, stop) / self._sfreq
        ongoing = [noise.read(start, stop) for noise in self._noises]
        ongoing[1] *= np.exp(0.35 * self._waxing(times_s) - 0.12)
        events = np.zeros((len(self._events), stop - start), dtype=np.float32)
        for trace, bumps in zip(events, self._events, strict=True):
            add_bumps(trace, times_s, *bumps)
        return self._mixing @ np.vstack([*ongoing, events])


def _train(
    rng: np.random.Generator,
    times_s: np.ndarray,
    shape: np.ndarray,
    size: np.ndarray | float,
    size_sd: float,
    stretch_sd: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centres, widths and heights of a waveform that varies in size and length."""
    gain, stretch = rng.lognormal(0, [size_sd, stretch_sd], (len(times_s), 2)).T[..., None]
    return (
        times_s[:, None] + stretch * shape[:, 0],
        stretch * shape[:, 1],
        size * gain * shape[:, 2],
    )
