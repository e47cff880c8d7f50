"""Spike detection, after our own removal of the pulse artifact."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.hybrid import body
from benchmarks.hybrid.caps import cap_names
from benchmarks.peers import real_data
from benchmarks.scoring import SFREQ
from benchmarks.table import DataKind, Row, Section, at_least, at_most
from bids_eegfmri.bcg import remove_bcg
from bids_eegfmri.common.events import Spike
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.common.resampling import resample
from bids_eegfmri.common.signals import Channels, Signal
from bids_eegfmri.heartbeat import find_beats
from bids_eegfmri.settings.bcg import BcgSettings
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from bids_eegfmri.simulate import NO_GRADIENT, Scenario, Simulation
from bids_eegfmri.spikes.detection import detect_spikes

_N_MARKS = 5
_CLICK_SD_S = 0.025
_TOLERANCE_S = 0.1

Case = tuple[str, DataKind, Signal, np.ndarray]


def run(quick: bool) -> list[Section]:
    table = [row for case in cases(real_data(), quick) for row in measure(*case)]
    return [
        Section(
            "Spike detection",
            table,
            "Recordings with pulse artifact, blinks and movement but no gradient artifact are "
            "cleaned by `auto`, which is not told of the spikes. The detector then runs without "
            f"marks, and with the first {_N_MARKS} spikes marked about 25 ms off their tips. A "
            "detection counts within 100 ms; spikes in bad spans count as missed. All spikes are "
            "modelled ones: no recording of a patient was at hand.",
        )
    ]


def cases(folder: Path | None, quick: bool) -> Iterator[Case]:
    patient = Scenario(
        seed=1000, duration_s=120 if quick else 240, spikes_per_minute=10, head_jerks=2
    )
    scenarios = {"120 µV spikes, 32 channels": patient}
    if not quick:
        scenarios["60 µV spikes, 64 channels"] = replace(patient, seed=1001, spike_uv=60, cap="64")
        scenarios["No spikes"] = replace(patient, seed=1002, spikes_per_minute=0)
    for name, scenario in scenarios.items():
        sim = Simulation(scenario)
        data = resample(sim.truth(NO_GRADIENT), sim.truth_sfreq, SFREQ)
        yield name, "simulated", Signal(data, SFREQ, sim.channels), sim.spikes.peaks_s
    if folder and not quick:
        rng, names, n_times = np.random.default_rng(1000), cap_names(30), round(238 * SFREQ)
        brain = body.make_brain(folder, names, n_times, rng)
        bcg = body.make_bcg(folder, names, body.heartbeat_times(folder, 238, rng), n_times, rng)
        channels = Channels(tuple(names), ("eeg",) * len(names))
        signal = Signal((brain.data_uv + bcg).astype(np.float32), SFREQ, channels)
        yield "70-160 µV spikes in real EEG", "hybrid", signal, brain.spikes_s


def measure(name: str, kind: DataKind, signal: Signal, true_s: np.ndarray) -> Iterator[Row]:
    beats_s = find_beats(signal, HeartbeatSettings()).onsets_s
    cleaned = remove_bcg(signal, beats_s, BcgSettings())
    clicks_s = (
        true_s[:_N_MARKS]
        + np.random.default_rng(1000).normal(0, _CLICK_SD_S, _N_MARKS)[: len(true_s)]
    )
    for n_marks in (0, _N_MARKS) if len(true_s) else (0,):
        found = detect_spikes(
            cleaned.signal,
            [Spike(float(time), 0.0, "spike", "marked") for time in clicks_s[:n_marks]],
            StepRecord("spikes", ""),
            bad_spans=cleaned.bad_spans,
            others_s={"the heartbeat": beats_s - 0.1},
        )
        onsets_s = np.array([spike.onset_s for spike in found])
        hits = np.abs(np.subtract.outer(onsets_s, true_s[n_marks:])) <= _TOLERANCE_S
        case = f"{name}, {n_marks or 'no'} marks"
        if len(true_s):
            sensitivity = 100 * hits.any(axis=0).mean()
            yield Row(case, "Sensitivity (%)", sensitivity, kind, at_least(90), digits=1)
        false = (~hits.any(axis=1)).sum() / (signal.duration_s / 60)
        yield Row(case, "False detections a minute", false, kind, at_most(1))
