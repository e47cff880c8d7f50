"""What is neither brain, heart nor gradients: movement, the helium pump and electrical noise."""

import numpy as np

from bids_eegfmri.simulate.randomness import (
    BAND_LIMIT,
    ColouredNoise,
    Wander,
    add_at,
    add_bumps,
    stream,
)
from bids_eegfmri.simulate.scenario import Scenario
from bids_eegfmri.simulate.trajectory import Trajectory, rotation_matrix
from bids_eegfmri.simulate.wiring import Wiring

_TREMOR_RAD_S = 3e-4
_FAST_MUSCLE_UV = 2.0
_LEAD_LAGS_S = (0.02, 0.05, 0.09)


class Movement:
    """The voltage of circuits that turn in the static field, with leads that follow late."""

    def __init__(self, scenario: Scenario, wiring: Wiring, head: Trajectory, sfreq: float):
        rng = stream(scenario.seed, "movement")
        self._head, self._sfreq = head, sfreq
        self._pulls = rng.normal(0, 0.6, (len(_LEAD_LAGS_S), 3))
        area_m2 = np.hstack([wiring.area_m2, 3e-4 * wiring.slack(rng, len(_LEAD_LAGS_S))])
        self._mixing = (-1e6 * scenario.field_t * area_m2).astype(np.float32)
        # Too small for the images to show: a few micrometres at the scalp.
        self._tremor = ColouredNoise(
            scenario.seed,
            "tremor",
            2,
            sfreq,
            lambda hz: hz / np.hypot(16 - hz**2, 3 * hz) / (1 + hz / 15),
        )

    def read(self, start: int, stop: int) -> np.ndarray:
        lags = [round(lag_s * self._sfreq) for lag_s in _LEAD_LAGS_S]
        angles = self._head.pose(np.arange(start - lags[-1] - 1, stop + 1) / self._sfreq)[:, 3:]
        count = stop - start + 2
        pulled = [
            angles[-count - lag : -lag] @ pull for lag, pull in zip(lags, self._pulls, strict=True)
        ]
        flux = np.vstack([rotation_matrix(angles[-count:])[:, 2].T, pulled])
        rates = (flux[:, 2:] - flux[:, :-2]) * self._sfreq / 2
        rates[:2] += _TREMOR_RAD_S * self._tremor.read(start, stop)
        return self._mixing @ rates.astype(np.float32)


class Pump:
    """Resonances that each stroke of the cold head sets ringing; free of the scanner's clock."""

    def __init__(self, scenario: Scenario, wiring: Wiring, sfreq: float):
        rng = stream(scenario.seed, "pump")
        self._sfreq = sfreq
        self.lines_hz = rng.uniform([27, 42, 54, 88], [34, 48, 58, 97])
        self._stroke_hz = rng.uniform(1.0, 1.25)
        self._wander = Wander(rng, 8, 0.005, 0.1)
        rigid = wiring.area_m2[:, :2] @ rng.standard_normal((2, 8))
        eeg = wiring.rows("eeg")
        patterns = rigid / np.sqrt(np.mean(rigid[eeg] ** 2)) + 0.4 * wiring.slack(rng, 8)
        patterns *= np.tile((self.lines_hz < BAND_LIMIT * sfreq) * [0.4, 1.0, 0.5, 0.6], 2)
        rms = np.sqrt(np.mean(np.sum(patterns[eeg] ** 2, axis=1)) / 2)
        self._mixing = (patterns / rms * scenario.pump_uv * scenario.field_t / 3).astype(np.float32)

    def read(self, start: int, stop: int) -> np.ndarray:
        times_s = np.arange(start, stop) / self._sfreq
        wander = self._wander(times_s)
        phase = 2 * np.pi * self.lines_hz[:, None] * times_s + wander[:4]
        stroke = 1 + 0.5 * np.cos(2 * np.pi * self._stroke_hz * times_s + np.arange(4)[:, None])
        envelope = stroke / np.sqrt(1.125) * (1 + 0.1 * wander[4:])
        waves = np.vstack([envelope * np.cos(phase), envelope * np.sin(phase)])
        return self._mixing @ waves.astype(np.float32)


class Noise:
    """Electrode offsets and drift, mains, the amplifier's input noise and the bad channel.

    The other half of the amplifier's noise power is the converter's, added at the full rate.
    """

    def __init__(self, scenario: Scenario, wiring: Wiring, bad_row: int | None, sfreq: float):
        rng, seed, count = stream(scenario.seed, "noise"), scenario.seed, len(wiring.names)
        self._sfreq, self._line_hz = sfreq, scenario.line_hz
        self._input_uv = scenario.hardware.noise_uv * 0.5**0.5
        self._input = ColouredNoise(seed, "input", count, sfreq, lambda hz: np.sqrt(1 + 3 / hz))
        self._wander = Wander(rng, 7, 0.002, 0.05)
        on_skin = (np.array(wiring.roles) != "loop")[:, None]
        mains = rng.normal(0, 0.5, (count, 2)) * (scenario.line_hz < BAND_LIMIT * sfreq)
        self._mixing = on_skin * np.hstack([rng.normal(0, 8, (count, 6)), mains])
        self._offsets_uv = (on_skin * rng.normal(0, 150, (count, 1))).astype(np.float32)
        self._bad_row = bad_row if scenario.bad_channel == "noisy" else None
        self._contact = ColouredNoise(seed, "contact", 1, sfreq, lambda hz: (0.5 + hz) ** -0.6)
        pops = int(scenario.duration_s / 12)
        self._pops = rng.uniform(0, scenario.duration_s, pops), 0.04, rng.normal(0, 400, pops)

    def read(self, start: int, stop: int) -> np.ndarray:
        times_s = np.arange(start, stop) / self._sfreq
        wander = self._wander(times_s)
        phase = 2 * np.pi * self._line_hz * times_s + 2 * wander[6]
        sources = np.vstack([wander[:6], np.cos(phase), np.sin(phase)])
        out = (self._mixing @ sources).astype(np.float32) + self._offsets_uv
        out += self._input_uv * self._input.read(start, stop)
        if self._bad_row is not None:
            out[self._bad_row] += (
                90 * self._contact.read(start, stop)[0]
                + 40 * self._mixing[self._bad_row, 6] * sources[6]
            )
            add_bumps(out[self._bad_row], times_s, *self._pops)
        return out


class FastNoise:
    """At the full rate: the converter's noise, and the muscle activity above the truth's band.

    Without the latter the gradient artifact would stand alone there, which it never does.
    """

    _BLOCK = 8192
    _SOURCES = 12

    def __init__(self, scenario: Scenario, wiring: Wiring, truth_sfreq: float):
        amplifier, self._seed = scenario.hardware, scenario.seed
        self._converter_uv = amplifier.noise_uv * 0.5**0.5
        self._muscle = None
        rng = stream(scenario.seed, "fast muscle")
        patterns = wiring.on_scalp(rng.standard_normal((len(wiring.cap.sites), self._SOURCES)))
        self._mixing = (_FAST_MUSCLE_UV * patterns / np.sqrt(2 * self._SOURCES)).astype(np.float32)

        def spectrum(hz: np.ndarray) -> np.ndarray:
            lowpass = np.hypot(1, (hz / amplifier.lowpass_hz) ** amplifier.lowpass_order)
            return (hz >= BAND_LIMIT * truth_sfreq) / hz / lowpass

        if scenario.rate_hz > truth_sfreq:
            self._muscle = ColouredNoise(
                self._seed, "fast", self._SOURCES, scenario.rate_hz, spectrum
            )

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.zeros((len(self._mixing), stop - start), dtype=np.float32)
        for index in range(start // self._BLOCK, (stop - 1) // self._BLOCK + 1):
            rng = stream(self._seed, "converter", index)
            noise = rng.standard_normal((len(out), self._BLOCK), dtype=np.float32)
            add_at(out, self._converter_uv * noise, index * self._BLOCK - start)
        return out if self._muscle is None else out + self._mixing @ self._muscle.read(start, stop)
