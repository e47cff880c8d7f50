"""Time and peak memory of the whole `--steps eeg` command, beside MNE's."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.eeg_cases import COMPARED_CHANNELS, SEED, eeg_file, read_cleaned
from benchmarks.eeg_peers import ONE_THREAD, SCRIPTS, python_of
from benchmarks.hybrid import Hybrid, write_hybrid
from benchmarks.peers import BENCH_DIR, Usage, measure, our_command, real_data
from benchmarks.scoring import errors
from benchmarks.table import Row, Section, Target, at_most

_TITLE = "Time and memory"
_NOTE = (
    "Ours is the whole `--steps eeg` command with its start-up, BIDS validation and report. MNE "
    "reads, removes the gradient artifact, resamples, applies OBS and saves, given the true "
    "triggers and beats. Both may use every core, and read a file that was just written. Memory "
    "is the peak resident size summed over processes, so pages that they share count in each. "
    "Channel counts include the ECG."
)
_TEN_MINUTES = Hybrid(n_eeg=63, duration_s=600)
# The recording, the most of MNE's time that ours may take, and the most memory in GB.
SIZES: dict[str, tuple[Hybrid, float | None, float | None]] = {
    "32": (Hybrid(n_eeg=31, duration_s=240), 1.0, None),
    "64": (_TEN_MINUTES, 0.5, 1.5),
    "256": (Hybrid(n_eeg=256, sfreq=1000, duration_s=600), None, 1.5),
    "long": (replace(_TEN_MINUTES, duration_s=6000), None, 3.0),
}
_LINEAR = at_most(1.2)  # time per minute, over that of ten minutes; allows for timing noise
_measured_s: dict[Hybrid, float] = {}  # our times in this run


def run_size(name: str, quick: bool) -> list[Section]:
    if not real_data():
        return [Section("Skipped", [], "Time and memory need BIDS_EEGFMRI_TEST_DATA.")]
    spec, most_share, most_gb = SIZES[name]
    shorter = 8 if quick else 1
    spec = replace(spec, duration_s=spec.duration_s / shorter)
    # MNE would hold the long recording whole, in 15 GB; and no target compares 256 channels.
    usages, error_uv = _measure(spec, with_mne=most_share is not None)
    ours, mne = usages["ours"], usages.get("chain")
    _measured_s[spec] = ours.wall_s
    n_channels = spec.n_eeg + 1
    case = f"{n_channels} channels, {spec.sfreq / 1000:g} kHz, {spec.duration_s / 60:g} min"

    def figure(label: str, field: str, digits: int, target: Target | None = None) -> Row:
        others = {"MNE": getattr(mne, field)} if mne else {}
        return Row(case, label, getattr(ours, field), "hybrid", target, others, digits)

    rows = [figure("Time (s)", "wall_s", 1)]
    if mne and most_share:
        share, reading = ours.wall_s / mne.wall_s, ours.wall_s / usages["read"].wall_s
        rows.append(Row(case, "… as a share of MNE's", share, "hybrid", at_most(most_share)))
        rows.append(Row(case, "… over that of reading and decimating", reading, "hybrid"))
    if name == "long":
        short = replace(_TEN_MINUTES, duration_s=_TEN_MINUTES.duration_s / shorter)
        short_s = _measured_s.get(short) or _measure(short, with_mne=False)[0]["ours"].wall_s
        growth = (ours.wall_s / spec.duration_s) / (short_s / short.duration_s)
        label = f"… per minute, over that at {short.duration_s / 60:g} min"
        rows.append(Row(case, label, growth, "hybrid", _LINEAR))
    rows += [
        figure("Processor time (s)", "cpu_s", 1),
        figure("Peak memory (GB)", "peak_gb", 2, at_most(most_gb) if most_gb else None),
        Row(case, "Error at 1-40 Hz (µV)", error_uv, "hybrid"),
    ]
    return [Section(_TITLE, rows, _NOTE)]


def _measure(spec: Hybrid, *, with_mne: bool) -> tuple[dict[str, Usage], float]:
    """What each command used, and our error: a fast run counts only if it cleaned the EEG."""
    real = real_data()
    assert real
    BENCH_DIR.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=BENCH_DIR) as temporary:
        folder = Path(temporary)
        dataset, out_dir = folder / "bids", folder / "out"
        truth = write_hybrid(dataset, spec, SEED, real)
        os.sync()  # or the first command would be timed against the writing
        usages = {
            "ours": measure([our_command(), dataset, out_dir, "participant", "--steps", "eeg"])
        }
        if with_mne:
            events = folder / "events.npz"
            np.savez(events, volumes_s=truth.volumes_s, beats_s=truth.beats_s)
            script = [python_of("MNE"), SCRIPTS / "mne_timed.py"]
            for task in ("chain", "read"):
                # MNE runs a process per core; more threads in each would only slow it.
                usages[task] = measure(
                    [*script, task, eeg_file(dataset), events, folder / "mne_raw.fif"],
                    env=ONE_THREAD,
                )
        sample = truth.of_channels(COMPARED_CHANNELS)
        return usages, errors(read_cleaned(out_dir, sample.names), sample.brain_uv)["low"]
