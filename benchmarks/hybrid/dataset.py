"""Assemble a hybrid recording and write it as a BIDS dataset with its truth."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from benchmarks.hybrid import body
from benchmarks.hybrid.caps import cap_names
from benchmarks.hybrid.scanner import GradientArtifact, Protocol
from benchmarks.scoring import SFREQ, Truth

_STEM = "sub-01_task-rest"
_RESOLUTION_UV = 0.5
_BLOCK = 250  # samples of the truth
_REACH = 16  # of the interpolating filter, likewise


@dataclass(frozen=True)
class Hybrid:
    protocol: Protocol | None = Protocol(tr_s=2.0, n_slices=33, pause_s=0.025)  # None: no scan
    duration_s: float = 238.0
    n_eeg: int = 30
    sfreq: int = 5000
    n_moves: int = 0
    markers: bool = True
    clock_error_ppm: float = 0.0
    bcg: bool = True
    ecg_alive: bool = True


def write_hybrid(folder: Path, spec: Hybrid, seed: int, real: Path) -> Truth:
    # A stream each, so that cases of one seed differ only in what their specifications say.
    for_brain, for_heart, for_bcg, for_head, for_scanner, for_amplifier = np.random.default_rng(
        seed
    ).spawn(6)
    names, n_times = cap_names(spec.n_eeg), round(spec.duration_s * SFREQ)
    brain = body.make_brain(real, names, n_times, for_brain)
    beats_s = body.heartbeat_times(real, spec.duration_s, for_heart)
    pose = body.head_pose(spec.n_moves, n_times, for_head)
    with_pulse = brain.data_uv.copy()
    if spec.bcg:
        with_pulse += body.make_bcg(real, names, beats_s, n_times, for_bcg)
    if spec.n_moves:
        with_pulse += body.movement_voltage(pose, len(names), for_head)
    ecg = body.make_ecg(real, beats_s, n_times, for_heart) * spec.ecg_alive
    ecg += for_heart.normal(0, 10, ecg.shape)

    volumes_s, artifact = np.empty(0), None
    if spec.protocol:
        period_s = spec.protocol.tr_s * (1 + spec.clock_error_ppm * 1e-6)
        volumes_s = 4.00007 + period_s * np.arange(int((spec.duration_s - 7) / period_s))
        volumes_s += for_scanner.normal(0, 1e-6, len(volumes_s))
        artifact = GradientArtifact(spec.protocol, volumes_s, len(names) + 1, for_scanner)

    eeg_dir = folder / "sub-01" / "eeg"
    eeg_dir.mkdir(parents=True, exist_ok=True)
    slow = np.vstack([with_pulse, ecg])
    with (eeg_dir / f"{_STEM}_eeg.eeg").open("wb") as file:
        for counts in _amplify(slow, artifact, pose, spec.sfreq, for_amplifier):
            file.write(counts.T.tobytes())
    markers = [("Stimulus", "S  1", onset_s) for onset_s in brain.stimuli_s]
    if spec.markers:
        markers += [("Response", "R128", onset_s) for onset_s in volumes_s]
    _write_eeg_metadata(eeg_dir, spec, [*names, "ECG"], sorted(markers, key=lambda row: row[2]))
    if spec.protocol:
        _write_bold(folder / "sub-01" / "func", spec.protocol, len(volumes_s), for_scanner)
    _write_json(folder / "dataset_description.json", Name="Hybrid", BIDSVersion="1.10.0")
    return Truth(
        names=names,
        brain_uv=brain.data_uv,
        with_pulse_uv=with_pulse,
        volumes_s=volumes_s,
        beats_s=beats_s[beats_s >= 0],
        spikes_s=brain.spikes_s,
        stimuli_s=brain.stimuli_s,
        slices_s=spec.protocol.slice_times_s if spec.protocol else np.empty(0),
    )


def _amplify(
    slow: np.ndarray,
    artifact: GradientArtifact | None,
    pose: np.ndarray,
    sfreq: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Blocks of 16-bit samples at the full rate, with offsets and 1 uV of noise."""
    up = round(sfreq / SFREQ)
    taps = up * signal.firwin(2 * _REACH * up + 1, 1 / up, window=("kaiser", 8.0))
    phases = np.r_[taps, np.zeros(up - 1)].reshape(-1, up)[::-1].astype(np.float32)
    padded = np.pad(slow, ((0, 0), (_REACH, _REACH)), mode="reflect", reflect_type="odd")
    padded += rng.normal(0, 150, (len(slow), 1))
    windows = sliding_window_view(padded, len(phases), axis=1)
    # Drawing noise afresh would take most of the time. Random stretches of one draw do as well.
    noise = rng.standard_normal(20_000_000, np.float32)
    for first in range(0, slow.shape[1], _BLOCK):
        block = (np.ascontiguousarray(windows[:, first : first + _BLOCK]) @ phases).reshape(
            len(slow), -1
        )
        if artifact:
            t = (first * up + np.arange(block.shape[1])) / sfreq
            near = np.arange(first, min(first + _BLOCK + 1, slow.shape[1]))
            angles = np.array([np.interp(t, near / SFREQ, axis[near]) for axis in pose])
            block += artifact.block(t, angles)
        start = rng.integers(len(noise) - block.size)
        block += noise[start : start + block.size].reshape(block.shape)
        yield np.rint(block / _RESOLUTION_UV).clip(-32768, 32767).astype("<i2")


def _write_eeg_metadata(
    folder: Path, spec: Hybrid, names: list[str], markers: list[tuple[str, str, float]]
) -> None:
    def write(suffix: str, lines: list[str]) -> None:
        (folder / f"{_STEM}_{suffix}").write_text("\n".join(lines) + "\n", encoding="utf-8")

    common = ["[Common Infos]", "Codepage=UTF-8", f"DataFile={_STEM}_eeg.eeg"]
    write(
        "eeg.vhdr",
        [
            "Brain Vision Data Exchange Header File Version 1.0",
            *common,
            f"MarkerFile={_STEM}_eeg.vmrk",
            "DataFormat=BINARY",
            "DataOrientation=MULTIPLEXED",
            f"NumberOfChannels={len(names)}",
            f"SamplingInterval={1e6 / spec.sfreq:g}",
            "[Binary Infos]",
            "BinaryFormat=INT_16",
            "[Channel Infos]",
            *(f"Ch{n}={name},,{_RESOLUTION_UV},µV" for n, name in enumerate(names, 1)),
        ],
    )
    write(
        "eeg.vmrk",
        [
            "Brain Vision Data Exchange Marker File, Version 1.0",
            *common,
            "[Marker Infos]",
            "Mk1=New Segment,,1,1,0",
            *(
                f"Mk{n}={kind},{text},{round(onset_s * spec.sfreq) + 1},1,0"
                for n, (kind, text, onset_s) in enumerate(markers, 2)
            ),
        ],
    )
    write(
        "channels.tsv",
        ["name\ttype\tunits", *(f"{n}\t{'ECG' if n == 'ECG' else 'EEG'}\tµV" for n in names)],
    )
    write(
        "events.tsv",
        [
            "onset\tduration\ttrial_type",
            *(
                f"{round(onset_s * spec.sfreq) / spec.sfreq}\t0\t{kind}/{text}"
                for kind, text, onset_s in markers
            ),
        ],
    )
    _write_json(
        folder / f"{_STEM}_eeg.json",
        TaskName="rest",
        SamplingFrequency=spec.sfreq,
        EEGReference="n/a",
        PowerLineFrequency=60,
        SoftwareFilters="n/a",
    )


def _write_bold(folder: Path, protocol: Protocol, n_volumes: int, rng: np.random.Generator) -> None:
    """A series that gives the timing of the scan and shows nothing."""
    folder.mkdir(exist_ok=True)
    voxels = rng.integers(900, 1100, (4, 4, protocol.n_slices, n_volumes), np.int16)
    image = nibabel.Nifti1Image(voxels, np.diag([3.0, 3.0, 3.0, 1.0]))
    image.header.set_zooms((3.0, 3.0, 3.0, protocol.tr_s))
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(folder / f"{_STEM}_bold.nii.gz")
    _write_json(
        folder / f"{_STEM}_bold.json",
        TaskName="rest",
        RepetitionTime=protocol.tr_s,
        SliceTiming=protocol.slice_times_s.round(4).tolist(),
    )


def _write_json(path: Path, **fields: object) -> None:
    path.write_text(json.dumps(fields, indent=2) + "\n")
