"""The truth of a simulated person, under derivatives/truth. The app never reads it."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from bids_eegfmri.simulate.anatomy import Cap
from bids_eegfmri.simulate.bold import BoldSeries
from bids_eegfmri.simulate.eeg_files import Stream, write_brainvision
from bids_eegfmri.simulate.folder import TRUTH, Folder
from bids_eegfmri.simulate.scenario import Epi, Scenario
from bids_eegfmri.simulate.simulation import NO_GRADIENT, Simulation, blocks

_MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


def read_scenario(path: Path) -> Scenario:
    """From a ``*_truth.json``: with it any component can be generated again."""
    stored = json.loads(Path(path).read_text(encoding="utf-8"))["Scenario"]
    return Scenario(
        **{**stored, "epi": Epi(**stored["epi"]), "components": tuple(stored["components"])}
    )


def _write_signal(
    folder: Folder, stem: str, simulation: Simulation, names: tuple[str, ...]
) -> None:
    sfreq, count = simulation.truth_sfreq, simulation.n_truth_samples
    data = (simulation.truth(names, *block) for block in blocks(0, count, sfreq))
    write_brainvision(
        lambda extension: folder.claim(stem + extension),
        Stream(simulation.wiring.names, sfreq, count, data),
    )


def write_eeg_truth(folder: Folder, subject: str, run: str, simulation: Simulation) -> None:
    stem = f"{TRUTH}/{subject}/eeg/{run}"
    _write_signal(folder, f"{stem}_desc-brain_eeg", simulation, ("brain",))
    _write_signal(folder, f"{stem}_desc-nogradient_eeg", simulation, NO_GRADIENT)
    volumes, beats, spikes = simulation.volumes, simulation.beats, simulation.spikes
    starts_s, ends_s = simulation.head.spans_s.T
    tables: dict[str, dict] = {
        "volumes": {
            "onset": volumes.onsets_s,
            "duration": volumes.durations_s,
            "volume": [None if index < 0 else index for index in volumes.volume],
        },
        "beats": {
            "onset": beats.r_peak_s,
            "duration": np.zeros(len(beats.r_peak_s)),
            "pulse": beats.pulse_s,
            "ectopic": beats.ectopic.astype(int),
        },
        "spikes": {
            "onset": spikes.peaks_s,
            "duration": np.zeros(len(spikes.peaks_s)),
            "amplitude_uv": spikes.amplitudes_uv,
        },
        "movements": {
            "onset": starts_s,
            "duration": ends_s - starts_s,
            "trial_type": np.where(simulation.head.is_step, "step", "jerk"),
        },
    }
    for name, columns in tables.items():
        folder.table(f"{stem}_desc-{name}_events.tsv", columns)


def write_motion_truth(folder: Folder, subject: str, run: str, bold: BoldSeries) -> None:
    columns = dict(zip(_MOTION_COLUMNS, bold.poses.T, strict=True))
    folder.table(f"{TRUTH}/{subject}/func/{run}_desc-motion_timeseries.tsv", columns)


def write_electrode_truth(folder: Folder, subject: str, contrast: str, cap: Cap) -> None:
    columns = {
        "name": cap.names,
        **dict(zip("xyz", cap.positions_mm.T.tolist(), strict=True)),
        "state": cap.state,
    }
    folder.table(f"{TRUTH}/{subject}/eeg/{subject}_space-{contrast}_electrodes.tsv", columns)


def write_summary(
    folder: Folder, subject: str, run: str, simulation: Simulation, bold: BoldSeries | None
) -> None:
    fails_at_s = simulation.ecg.fails_at_s
    summary = {
        "Scenario": asdict(simulation.scenario),
        "BadChannels": simulation.bad_channels,
        "SpikeChannel": simulation.wiring.names[np.abs(simulation.brain.spike_map).argmax()],
        "AlphaFrequency": simulation.brain.alpha_hz,
        "PumpFrequencies": simulation.pump.lines_hz,
        "EcgFailsAt": fails_at_s if math.isfinite(fails_at_s) else None,
    }
    if bold is not None:
        summary["FocusInBold"] = bold.focus_mm
        summary["FocusInAnatomy"] = bold.focus_anatomy_mm
        summary["AnatomyToBold"] = bold.anatomy_to_first_volume
    folder.json(f"{TRUTH}/{subject}/{run}_truth.json", summary)
