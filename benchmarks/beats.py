"""Heartbeat timing: real ECGs and EEG, the simulator's presets, and a hybrid."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from benchmarks.hybrid import body
from benchmarks.hybrid.caps import cap_names
from benchmarks.peers import real_data
from benchmarks.scoring import SFREQ
from benchmarks.table import DataKind, Row, Section, Target, at_least, at_most
from bids_eegfmri.common.resampling import resample
from bids_eegfmri.common.signals import Channels, Role, Signal
from bids_eegfmri.heartbeat import find_beats
from bids_eegfmri.heartbeat.traces import nearest
from bids_eegfmri.settings.heartbeat import HeartbeatSettings
from bids_eegfmri.simulate import NO_GRADIENT, PRESETS, Scenario, Simulation, preset_scenarios

_TOLERANCE_S = 0.05
# Without an ECG, a beat whose artifact the file cuts off cannot be seen.
_EDGE_S = 0.5
_MEASURES = ("Sensitivity (%)", "Precision (%)", "Timing SD (ms)")
_JUMPS = "Intervals that jump by over 150 ms (%)"
_FROM_ECG = (at_least(99.5), at_least(99.5), None)
_FROM_EEG = (at_least(99), at_least(99), at_most(5))
_AUTO, _EEG = HeartbeatSettings(), HeartbeatSettings("eeg")


def run(quick: bool) -> list[Section]:
    folder = real_data()
    missing = Section("Heartbeats in real recordings", [], "BIDS_EEGFMRI_TEST_DATA is not set.")
    return [real_recordings(folder) if folder else missing, *known_beats(folder, quick)]


def score(
    found_s: np.ndarray, true_s: np.ndarray, tolerance_s: float = _TOLERANCE_S
) -> tuple[float, float, float]:
    if len(found_s) < 2:
        return 0.0, np.nan, np.nan
    match = nearest(found_s, true_s)
    errors_s = found_s - true_s[match]
    hit = np.abs(errors_s) <= tolerance_s
    n_hits = len(np.unique(match[hit]))
    if not n_hits:
        return 0.0, 0.0, np.nan
    return 100 * n_hits / len(true_s), 100 * n_hits / len(found_s), 1000 * errors_s[hit].std()


def score_any_phase(
    found_s: np.ndarray, true_s: np.ndarray, duration_s: float
) -> tuple[float, float, float]:
    """The score after one constant offset is removed, away from the file's ends."""
    if len(found_s) < 2:
        return 0.0, np.nan, np.nan
    offsets_s = np.arange(-0.5, 0.2, 0.02)
    found_s = found_s - max(offsets_s, key=lambda offset: score(found_s - offset, true_s)[0])
    found_s = found_s - np.median(found_s - true_s[nearest(found_s, true_s)])
    inner = (true_s > _EDGE_S) & (true_s < duration_s - _EDGE_S)
    return score(found_s[inner[nearest(found_s, true_s)]], true_s[inner])


def as_signal(data: np.ndarray, sfreq: float, role: Role) -> Signal:
    data = np.atleast_2d(data).astype(np.float32)
    names = tuple(f"x{index}" for index in range(len(data)))
    return Signal(data, sfreq, Channels(names, (role,) * len(data)))


def mne_r_peaks(ecg: np.ndarray, sfreq: float) -> np.ndarray:
    raw = mne.io.RawArray(ecg[None] * 1e-6, mne.create_info(["ECG"], sfreq, "ecg"), verbose="error")
    return mne.preprocessing.find_ecg_events(raw, verbose="error")[0].reshape(-1, 3)[:, 0] / sfreq


def rows(
    case: str,
    kind: DataKind,
    ours: tuple[float, ...],
    targets: tuple[Target | None, ...],
    others: dict[str, tuple[float, ...]],
) -> Iterator[Row]:
    for index, (measure, target) in enumerate(zip(_MEASURES, targets, strict=False)):
        theirs = {name: values[index] for name, values in others.items()}
        yield Row(case, measure, ours[index], kind, target, theirs)


def real_recordings(folder: Path) -> Section:
    table: list[Row] = []
    mit, seven = (np.load(folder / n) for n in ("clean/ecg_mitbih100.npz", "scanner/ecg_7T.npz"))
    excerpt = dict(np.load(folder / "scanner/bcg_with_loops.npz"))
    excerpt["beats"] = np.array([0.631, 1.694, 2.7, 3.678])
    for case, data, tolerance_s, targets in (
        ("MIT-BIH 100", mit, _TOLERANCE_S, _FROM_ECG),
        ("7 T ECG", seven, _TOLERANCE_S, (at_least(97), None)),
        ("7 T ECG, within 250 ms", seven, 0.25, (at_least(97), None)),
        ("4 s, taller wave after R", excerpt, _TOLERANCE_S, (at_least(100), at_least(100))),
    ):
        sfreq = float(data["sfreq"])
        ours_s = find_beats(as_signal(data["ecg"], sfreq, "ecg"), _AUTO).onsets_s
        theirs = score(mne_r_peaks(data["ecg"].astype(float), sfreq), data["beats"], tolerance_s)
        ours = score(ours_s, data["beats"], tolerance_s)
        table += rows(case, "real", ours, targets, {"MNE": theirs})
        if case == "7 T ECG":
            marks = {"The source's marks": jumps_percent(data["beats"])}
            table.append(Row(case, _JUMPS, jumps_percent(ours_s), "real", None, marks))

    eeg = np.load(folder / "scanner/gradient_then_bcg.npz")["eeg"]
    onsets_s = find_beats(as_signal(eeg, 500, "eeg"), _AUTO).onsets_s
    case = "48 s, no ECG or names"
    table.append(Row(case, "Beats", len(onsets_s), "real", digits=0))
    table.append(Row(case, _JUMPS, jumps_percent(onsets_s), "real", at_most(5)))
    raw = mne.io.read_raw_eeglab(folder / "clean/eeglab_data.set", verbose="error")
    beats = find_beats(as_signal(raw.get_data() * 1e6, raw.info["sfreq"], "eeg"), _AUTO)
    table.append(
        Row("EEG outside the scanner", "Beats", len(beats.onsets_s), "real", at_most(0), digits=0)
    )
    return Section(
        "Heartbeats in real recordings",
        table,
        "A beat counts within 50 ms of its mark; the peer is MNE's `find_ecg_events`. The marks of "
        "the 7 T ECG that ours do not meet lie, nearly all, on a wave 165 ms later than its "
        "other marks, which is why their intervals jump; within 250 ms means the same heartbeat. "
        "The 48 s excerpt is taken as it is, gradient artifact included.",
    )


def jumps_percent(beats_s: np.ndarray) -> float:
    return 100 * float(np.mean(np.abs(np.diff(beats_s, 2)) > 0.15)) if len(beats_s) > 2 else np.nan


def scenarios(quick: bool) -> Iterator[tuple[str, Scenario]]:
    for seed, name in enumerate(("small", "loops") if quick else PRESETS, 1000):
        yield name, preset_scenarios(name, seed=seed)[-1]
    if not quick:
        hard = Scenario(seed=1010, duration_s=200, ectopic_fraction=0.03, head_jerks=2)
        yield "40 bpm, 1.5 T, ectopic", replace(hard, heart_bpm=40, field_t=1.5)
        yield "150 bpm, inverted, ectopic", replace(hard, seed=1011, heart_bpm=150, ecg="inverted")
        yield "ECG fails mid-run", replace(hard, seed=1012, ecg="failing")


def known_beats(folder: Path | None, quick: bool) -> list[Section]:
    with_ecg: list[Row] = []
    without: list[Row] = []

    def add(
        case: str, kind: DataKind, signal: Signal, r_s: np.ndarray, pulse_s: np.ndarray, whole: bool
    ) -> None:
        onsets_s = find_beats(signal, _AUTO).onsets_s
        if whole:
            ecg = signal.data[signal.channels.picks("ecg")[0]].astype(float)
            others = {"MNE": score(mne_r_peaks(ecg, SFREQ), r_s)}
            with_ecg.extend(rows(case, kind, score(onsets_s, r_s), _FROM_ECG[:2], others))
        else:
            bridged = score_any_phase(onsets_s, pulse_s, signal.duration_s)
            with_ecg.extend(rows(case, kind, bridged, _FROM_EEG, {}))
            return
        ours, lr_mean = (
            score_any_phase(find_beats(signal, settings).onsets_s, pulse_s, signal.duration_s)
            for settings in (_EEG, HeartbeatSettings("eeg", "lr-mean"))
        )
        without.extend(rows(case, kind, ours, _FROM_EEG, {"Our `lr-mean`": lr_mean}))

    for case, scenario in scenarios(quick):
        sim = Simulation(scenario)
        data = resample(sim.truth(NO_GRADIENT), sim.truth_sfreq, SFREQ)
        signal = Signal(data, SFREQ, sim.channels)
        add(
            case,
            "simulated",
            signal,
            sim.beats.r_peak_s,
            sim.beats.pulse_s,
            scenario.ecg != "failing",
        )
    if folder:
        signal, r_s = hybrid(folder, 60 if quick else 238)
        add("Real EEG and beats", "hybrid", signal, r_s, r_s, True)
    return [
        Section(
            "Heartbeats with an ECG",
            with_ecg,
            "`--beat-source auto` on recordings without gradient artifact, at 250 Hz. A beat "
            "counts within 50 ms of its true R peak, at the file's ends too. The run whose ECG "
            "fails is scored as in the next table.",
        ),
        Section(
            "Heartbeats without an ECG",
            without,
            "`--beat-source eeg` on the same recordings, scored against the true time of the pulse "
            "at the head after removing one constant offset, and without the first and last 0.5 s. "
            "The hybrid is scored against its R peaks, so its SD includes the 3 ms by which its "
            "delay truly varies. The LR mean's published figures, on its author's recordings, are "
            "98.6 %, 97.0 % and 5.3 ms.",
        ),
    ]


def hybrid(folder: Path, duration_s: int) -> tuple[Signal, np.ndarray]:
    rng, names, n_times = np.random.default_rng(1000), cap_names(30), round(duration_s * SFREQ)
    r_s = body.heartbeat_times(folder, duration_s, rng)
    eeg = body.make_brain(folder, names, n_times, rng).data_uv
    eeg += body.make_bcg(folder, names, r_s, n_times, rng)
    data = np.vstack([eeg, body.make_ecg(folder, r_s, n_times, rng)]).astype(np.float32)
    roles: tuple[Role, ...] = ("eeg",) * len(names) + ("ecg",)
    return Signal(data, SFREQ, Channels((*names, "ECG"), roles)), r_s[r_s >= 0]
