"""The gradient artifact: Faraday's law for the waveforms of an echo-planar shot."""

import math

import numpy as np
from scipy import signal

from bids_eegfmri.simulate.randomness import Wander, add_at, stream
from bids_eegfmri.simulate.scenario import Scenario
from bids_eegfmri.simulate.schedule import Volumes
from bids_eegfmri.simulate.trajectory import Trajectory, rotation_matrix
from bids_eegfmri.simulate.wiring import Wiring

FINE_HZ = 200_000
_RING_S = 0.15
_SLEW_T_M_S = 140.0
_POSE_HZ = 100.0
# Rows of the shot's table: the three coils, their slopes, vibrations, rectified radio frequency.
_COILS, _SHAKES, _RADIO = slice(0, 3), slice(6, 9), 9


def shot_waveforms(scenario: Scenario, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gradients (read, phase, slice) in T/m, and radio-frequency power, on the scanner's clock."""
    epi, rng = scenario.epi, stream(scenario.seed, "sequence")
    gradients = np.zeros((3, len(times_s)))

    def lobe(axis: int, start_s: float, length_s: float, height_mt_m: float) -> None:
        ramp_s = min(max(abs(height_mt_m) * 1e-3 / _SLEW_T_M_S, 1e-4, length_s / 3), length_s / 2)
        part = slice(*np.searchsorted(times_s, [start_s, start_s + length_s]))
        inside_s = np.minimum(times_s[part] - start_s, start_s + length_s - times_s[part])
        gradients[axis, part] += 1e-3 * height_mt_m * np.minimum(inside_s / ramp_s, 1)

    # Fat saturation between two spoilers, then the excitation and its rewinder.
    spoiler_s, saturation_s = rng.uniform(4e-3, 5.5e-3), rng.uniform(3e-3, 5e-3)
    first = rng.choice([-1, 1]) * rng.uniform(0.7, 1)
    for axis, height in enumerate(rng.uniform([23, 12, 19], [29, 22, 28])):
        lobe(axis, 0, spoiler_s, height * first)
        lobe(axis, spoiler_s + saturation_s, spoiler_s, height)
    excite_s = 2 * spoiler_s + saturation_s + 2e-4
    pulse_s = 2.56e-3 * epi.multiband**0.5
    select = rng.uniform(8, 12) / epi.multiband**0.5
    lobe(2, excite_s, pulse_s, select)
    rewind_s = excite_s + pulse_s
    lobe(2, rewind_s, 1e-3, -select * pulse_s / 2e-3)

    echo_s, read = rng.uniform(0.48e-3, 0.72e-3), rng.uniform(18, 24)
    train_s = rewind_s + 2e-3
    n_echoes = min(64, 2 * int((epi.shot_s - train_s - 3e-3) / echo_s / 2))
    blip = 2.4
    lobe(0, rewind_s, echo_s, -read / 2)
    lobe(1, rewind_s, 1e-3, -blip * 0.1 * n_echoes / 2)
    for echo in range(n_echoes):
        start_s = train_s + echo * echo_s
        lobe(0, start_s, echo_s, read * (-1) ** echo)
        lobe(1, start_s + echo_s - 1e-4, 2e-4, blip)
        if epi.multiband > 1:  # blips that shift the simultaneous slices apart
            back = echo % epi.multiband == epi.multiband - 1
            lobe(2, start_s + echo_s - 1e-4, 2e-4, 2.0 * (1 - epi.multiband if back else 1))
    lobe(1, train_s + n_echoes * echo_s + 2e-4, 1.5e-3, -blip * 0.1 * n_echoes / 3)

    x = (times_s - excite_s) / pulse_s - 0.5
    return gradients, np.where(np.abs(x) < 0.5, np.sinc(4 * x) ** 2, 0.0)


def _shot_table(scenario: Scenario, oversampling: int) -> np.ndarray:
    """(phases, rows, samples): what one shot leaves behind the amplifier's low-pass filter.

    Phase k is sampled k / oversampling of a sample after the shot starts. Nothing else limits
    the band, so what the filter lets through above the Nyquist frequency aliases.
    """
    rng, amplifier = stream(scenario.seed, "vibration"), scenario.hardware
    fine_hz = scenario.rate_hz * oversampling
    length = math.ceil((scenario.epi.shot_s + _RING_S) * scenario.rate_hz)
    times_s = np.arange((length + 1) * oversampling) / fine_hz
    gradients, radio = shot_waveforms(scenario, times_s / scenario.clock_ratio)
    # Eddy currents oppose each change for a few milliseconds.
    b, a = signal.butter(1, 1 / (2 * np.pi * rng.uniform(2e-3, 8e-3)), "highpass", fs=fine_hz)
    slew = np.diff(gradients - 0.01 * signal.lfilter(b, a, gradients), prepend=0) * fine_hz
    # Lorentz forces ring the bore and the leads, which move in the static field.
    shakes = []
    for low_hz, high_hz, quality in ((45, 75, 4), (110, 190, 8), (500, 900, 20)):
        b, a = signal.iirpeak(rng.uniform(low_hz, high_hz), quality, fs=fine_hz)
        shake = signal.lfilter(b, a, rng.standard_normal(3) @ gradients)
        shakes.append(shake / np.abs(shake).max())
    fade = np.clip((length / scenario.rate_hz - times_s) / (_RING_S / 2), 0, 1)
    rows = np.vstack([slew, np.diff(slew, prepend=0) * fine_hz, fade * shakes, radio])
    lowpass = signal.butter(amplifier.lowpass_order, amplifier.lowpass_hz, fs=fine_hz, output="sos")
    rows = signal.sosfilt(lowpass, rows).astype(np.float32)
    return np.stack([rows[:, k::oversampling][:, :length] for k in range(oversampling + 1)])


class GradientArtifact:
    """Microvolts in every channel at the amplifier's rate, before clipping."""

    def __init__(self, scenario: Scenario, wiring: Wiring, volumes: Volumes, head: Trajectory):
        rng = stream(scenario.seed, "gradient")
        self._sfreq, self._head, self._drift = scenario.rate_hz, head, scenario.gradient_drift
        self._oversampling = math.ceil(FINE_HZ / self._sfreq)
        self._table = _shot_table(scenario, self._oversampling)
        self._shots = volumes.shots_s * self._sfreq
        self._start_s = volumes.onsets_s[0]
        self._wander = Wander(rng, 3, 0.001, 0.01)
        self._warming = rng.uniform(0.5, 1.5, (3, 1))

        # The head lies off the isocentre, and the slices are tilted against the coils.
        centre_m = rng.normal([0.0, -0.015, 0.0], [0.004, 0.008, 0.012])
        tilt = rotation_matrix(np.array([rng.uniform(-0.35, 0.0), 0, 0]))

        def coupling(pose: np.ndarray) -> np.ndarray:
            flux = wiring.gradient_flux(rotation_matrix(pose[3:]), centre_m + 1e-3 * pose[:3])
            return -1e6 * flux @ tilt

        rest = coupling(np.zeros(6))
        by_pose = [(coupling(step) - coupling(-step)) / 2e-4 for step in 1e-4 * np.eye(6)]
        # Each lead's resistance and capacitance delay its channel a little.
        delays_s = rng.normal(0, 8e-6, (len(rest), 1))
        shakes = wiring.slack(rng, 3) * [200.0, 260.0, 400.0] * scenario.field_t / 3
        radio = rng.normal(0, 40, (len(rest), 1))
        # Drying gel changes each channel in its own way.
        ageing = rest * rng.normal(0, 0.5, (len(rest), 1))
        columns = [rest, -delays_s * rest, shakes, radio, ageing, *by_pose]
        self._mixing = (scenario.gradient_gain * np.hstack(columns)).astype(np.float32)

        epi = scenario.epi
        height = np.resize(epi.shot_slices, len(self._shots)) / epi.n_shots - 0.5
        gains = np.ones((len(self._shots), self._table.shape[1], 1), dtype=np.float32)
        gains[:, _COILS] += rng.normal(0, 1e-4, (len(gains), 3, 1))
        gains[:, _RADIO, 0] += 0.6 * height
        self._gains = gains

    def _waveforms(self, start: int, stop: int) -> np.ndarray:
        waves = np.zeros((self._table.shape[1], stop - start), dtype=np.float32)
        for shot in range(*np.searchsorted(self._shots, [start - self._table.shape[2], stop])):
            first = math.ceil(self._shots[shot])
            phase, weight = divmod(float(first - self._shots[shot]) * self._oversampling, 1)
            early, late = self._table[int(phase) : int(phase) + 2]
            add_at(waves, self._gains[shot] * (early + weight * (late - early)), first - start)
        return waves

    def read(self, start: int, stop: int) -> np.ndarray:
        waves = self._waveforms(start, stop)
        times_s = np.arange(start, stop) / self._sfreq
        knots_s = (
            np.arange(int(start / self._sfreq * _POSE_HZ), stop / self._sfreq * _POSE_HZ + 1)
            / _POSE_HZ
        )
        warm = 1 - np.exp(-np.maximum(knots_s - self._start_s, 0) / 300)
        drift = self._drift * (self._warming * warm + 0.15 * self._wander(knots_s))
        slow = np.vstack([drift, self._drift * warm, self._head.pose(knots_s).T])
        slow = np.array([np.interp(times_s, knots_s, row) for row in slow], dtype=np.float32)
        changes = (slow[3:, None] * waves[_COILS]).reshape(21, -1)
        waves[_COILS] *= 1 + slow[:3]
        waves[_SHAKES] *= 1 + 5 * slow[:3]  # resonances feel the warming far more than currents do
        return self._mixing @ np.vstack([waves, changes])
