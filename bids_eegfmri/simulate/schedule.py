"""When the scanner excites each slice, and the markers that reach the EEG."""

from dataclasses import dataclass

import numpy as np

from bids_eegfmri.common.events import Event
from bids_eegfmri.simulate.randomness import stream
from bids_eegfmri.simulate.scenario import Scenario

SCAN_MARKERS = {"brainamp": "Response/R128", "egi": "TREV"}
SYNC_MARKER = "SyncStatus/Sync On"


@dataclass(frozen=True)
class Volumes:
    """On the EEG's clock. ``volume`` is the index in the BOLD series, -1 if dummy or aborted."""

    onsets_s: np.ndarray
    durations_s: np.ndarray
    volume: np.ndarray
    shots_s: np.ndarray

    @property
    def kept_s(self) -> np.ndarray:
        """Onsets of the BOLD series' volumes."""
        return self.onsets_s[self.volume >= 0]


def plan_volumes(scenario: Scenario) -> Volumes:
    epi, rng = scenario.epi, stream(scenario.seed, "schedule")
    volume = np.r_[[-1] * epi.dummies, : scenario.n_volumes, [-1] * epi.aborted_volume].astype(int)
    onsets = (
        epi.before_s + rng.random() / scenario.rate_hz + scenario.eeg_tr_s * np.arange(len(volume))
    )
    onsets += rng.normal(0, epi.jitter_us * 1e-6, len(volume))
    shot_s = epi.shot_s * scenario.clock_ratio
    shots = onsets[:, None] + shot_s * np.arange(epi.n_shots)
    shots[:, 1:] += rng.normal(0, epi.jitter_us * 0.25e-6, shots[:, 1:].shape)
    durations = np.full(len(volume), scenario.eeg_tr_s)
    missing = 0
    if epi.aborted_volume:
        missing = int(epi.n_shots * rng.uniform(0.3, 0.7))
        durations[-1] = (epi.n_shots - missing) * shot_s
    return Volumes(onsets, durations, volume, shots.ravel()[: shots.size - missing])


def scanner_markers(scenario: Scenario, volumes: Volumes) -> list[Event]:
    """Each lands on the next sample. Dummies send none; an aborted volume does."""
    epi, rng = scenario.epi, stream(scenario.seed, "markers")
    times = volumes.onsets_s[epi.dummies :]
    if scenario.markers == "none":
        times = times[:0]
    elif scenario.markers == "slice":
        times = volumes.shots_s[epi.dummies * epi.n_shots :]
    elif scenario.markers == "faulty":
        count = max(1, len(times) // 40)
        lost, bounced, late, stray = rng.integers(1, len(times), (4, count))
        times = times.copy()
        times[late] += rng.uniform(0.002, 0.02, count)
        extra = [times[bounced] + 0.004, times[stray] - rng.uniform(0.2, 0.8, count) * epi.tr_s]
        times = np.sort(np.concatenate([np.delete(times, lost), *extra]))
    samples, label = np.ceil(times * scenario.rate_hz), SCAN_MARKERS[scenario.amplifier]
    markers = [Event(float(sample / scenario.rate_hz), 0.0, label) for sample in samples]
    if scenario.amplifier == "brainamp" and scenario.clock_ppm == 0:
        markers += [
            Event(float(t), 0.0, SYNC_MARKER) for t in np.arange(1, scenario.duration_s - 1, 2)
        ]
    return markers
