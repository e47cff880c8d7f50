"""The recordings on which EEG cleaning is scored, and how they are made."""

import csv
import json
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from scipy import signal

from benchmarks.hybrid import Hybrid, write_hybrid
from benchmarks.hybrid.scanner import Protocol
from benchmarks.peers import measure, our_command, real_data
from benchmarks.scoring import SFREQ, Truth
from benchmarks.table import DataKind

SEED = 1000  # methods are tuned on seeds below 100
COMPARED_CHANNELS = 16  # the peers clean channel by channel, and slowly
_QUICK_S = 70.0
_STILL, _MOVING = 0.25, 0.33


@dataclass(frozen=True)
class Case:
    title: str
    source: Hybrid | str  # or the name of a preset
    gradient_share: float | None = None  # the most of the best peer's error that may be left
    gradient_methods: tuple[str, ...] = ()  # scored beside auto
    bcg_methods: tuple[str, ...] = ()

    @property
    def data(self) -> DataKind:
        return "hybrid" if isinstance(self.source, Hybrid) else "simulated"

    @property
    def has_bcg(self) -> bool:
        return not isinstance(self.source, Hybrid) or self.source.bcg


CASES = {
    "still": Case("Still head", Hybrid(), _STILL, ("mwats",), ("aas", "mnf", "obs")),
    "moving": Case("Four movements", Hybrid(Protocol(2.04, 30, 0.0), n_moves=4), _MOVING),
    "unlocked": Case(
        "No markers, unlocked clocks",
        Hybrid(Protocol(1.95, 31, 0.012), markers=False, clock_error_ppm=37),
        _STILL,
    ),
    "dead-ecg": Case("Dead ECG", Hybrid(ecg_alive=False)),
    "no-bcg": Case("No BCG", Hybrid(bcg=False)),
    "artifact-free": Case("No artifact", Hybrid(None, bcg=False)),
    "brainamp": Case("Preset brainamp", "brainamp", _MOVING, ("mwats", "mamas")),
    "egi": Case("Preset egi", "egi", _MOVING),
    "loops": Case("Preset loops", "loops", _MOVING, (), ("obs", "loops")),
    "dual-array": Case("Preset dual-array", "dual-array", _MOVING, (), ("obs", "dual-array")),
}


def make_dataset(case: Case, folder: Path, quick: bool) -> Truth:
    """Write a BIDS dataset that does not hold its truth."""
    if isinstance(case.source, Hybrid):
        real = real_data()
        assert real, "the caller skips hybrids where there are no real recordings"
        spec = replace(case.source, duration_s=_QUICK_S) if quick else case.source
        return write_hybrid(folder, spec, SEED, real)
    command = [our_command("bids-eegfmri-simulate"), str(folder), "--preset", case.source]
    command += ["--seed", str(SEED), "--set", "anatomy=none"]
    if "mamas" not in case.gradient_methods:
        command += ["--set", "bold=false"]
    if quick:
        command += ["--duration", str(_QUICK_S)]
    measure(command)
    return _simulated_truth(folder, (folder / "derivatives").rename(folder.with_name("truth")))


def eeg_file(dataset: Path) -> Path:
    return next(
        path
        for path in dataset.glob("sub-01/eeg/*_eeg.*")
        if path.suffix in (".vhdr", ".set", ".edf")
    )


def read_rows(folder: Path, pattern: str) -> list[dict[str, str]]:
    with next(folder.rglob(pattern)).open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def read_cleaned(out_dir: Path, names: list[str]) -> np.ndarray:
    return _read_at_scoring_rate(next(out_dir.rglob("*_desc-clean_eeg.vhdr")), names)


def _read_at_scoring_rate(path: Path, names: list[str]) -> np.ndarray:
    raw = mne.io.read_raw(path, verbose="error")
    return signal.resample_poly(
        raw.get_data(names) * 1e6,
        round(SFREQ),
        round(raw.info["sfreq"]),
        axis=1,
        window=("kaiser", 8.0),
        padtype="line",
    )


def _simulated_truth(dataset: Path, truth: Path) -> Truth:
    def onsets(rows: list[dict[str, str]]) -> np.ndarray:
        return np.array([float(row["onset"]) for row in rows])

    facts = json.loads(next(truth.rglob("*_truth.json")).read_text())
    bad, epi = facts["BadChannels"], facts["Scenario"]["epi"]
    shots = Protocol(epi["tr_s"], epi["n_slices"] // epi["multiband"], epi["pause_s"])
    channels = read_rows(dataset, "*_channels.tsv")
    names = [row["name"] for row in channels if row["type"] == "EEG" and row["name"] not in bad]
    events = read_rows(dataset / "sub-01" / "eeg", "*_events.tsv")
    return Truth(
        names=names,
        brain_uv=_read_at_scoring_rate(next(truth.rglob("*_desc-brain_eeg.vhdr")), names),
        with_pulse_uv=_read_at_scoring_rate(next(truth.rglob("*_desc-nogradient_eeg.vhdr")), names),
        volumes_s=onsets(read_rows(truth, "*_desc-volumes_events.tsv")),
        beats_s=onsets(read_rows(truth, "*_desc-beats_events.tsv")),
        spikes_s=onsets(read_rows(truth, "*_desc-spikes_events.tsv")),
        stimuli_s=onsets([row for row in events if row["trial_type"].startswith("Stimulus")]),
        slices_s=shots.slice_times_s,
    )
