"""The command on the less usual ways in which EEG, scans and an ECG are stored."""

import gzip

import edfio
import mne
import numpy as np

from bids_eegfmri.dataset.tables import read_table
from tests.dataset.build import NAMES, STEM, add_bold, add_eeg, place, put, volume_markers
from tests.dataset.scanner import SFREQ, command, record

FLAGS = ("--skip-bids-validation", "--steps", "eeg")


def test_one_edf_file_with_a_trigger_channel_over_two_scans(tmp_path, capsys):
    root, out = tmp_path / "raw", tmp_path / "out"
    onsets_s = np.concatenate([3 + 2.0 * np.arange(12), 34.502 + 2.0 * np.arange(14)])
    data, _ = record(NAMES, onsets_s, 2.0, 66)
    trigger = np.zeros(data.shape[1])
    trigger[np.round(onsets_s * SFREQ).astype(int)] = 128
    signals = [
        edfio.EdfSignal(row, SFREQ, label=f"EEG {name}", physical_dimension="uV")
        for name, row in zip(NAMES, data, strict=True)
    ]
    signals.append(edfio.EdfSignal(trigger, SFREQ, label="Status"))
    edfio.Edf(signals).write(put(place(root, STEM, "eeg", "eeg.edf"), ""))
    for run, count in ((1, 12), (2, 14)):
        add_bold(root, f"{STEM}_run-{run}", count)
    code, text = command(capsys, root, out, *FLAGS, "--bcg-method", "none")
    assert code == 0, text
    volumes = read_table(place(out, STEM, "eeg", "desc-volumes_events.tsv"))
    expected = [(f"{STEM}_run-{r}", str(v)) for r, n in ((1, 12), (2, 14)) for v in range(n)]
    assert [(row["bold"], row["volume"]) for row in volumes] == expected
    clean = mne.io.read_raw(place(out, STEM, "eeg", "desc-clean_eeg.vhdr"), verbose="error")
    np.testing.assert_allclose(clean.annotations.onset, onsets_s, atol=0.0021)
    codes = clean.get_data("Status")[0]
    assert set(np.round(codes)) == {0, 128} and (codes > 1).sum() == len(onsets_s)


def test_a_paused_recording_whose_ecg_is_with_the_scan(tmp_path, capsys):
    root, out = tmp_path / "raw", tmp_path / "out"
    data, quiet = record(NAMES, 7 + 2.0 * np.arange(15), 2.0, 40)
    data[:, : 3 * SFREQ] += 2000
    markers = [(3, "New Segment", ""), *volume_markers(15, 7)]
    add_eeg(root, data=data[:-1], sfreq=SFREQ, names=NAMES[:-1], markers=markers)
    add_bold(root, n_volumes=15)
    lines = "\n".join(f"{value:.1f}" for value in quiet[-1])
    put(place(root, STEM, "func", "physio.tsv.gz"), gzip.compress(lines.encode()))
    sidecar = {"SamplingFrequency": SFREQ, "StartTime": -7, "Columns": ["ecg"]}
    put(place(root, STEM, "func", "physio.json"), sidecar)
    code, text = command(capsys, root, out, *FLAGS, "--beat-source", "ecg")
    assert code == 0, text
    beats = read_table(place(out, STEM, "eeg", "desc-beats_events.tsv"))
    peaks = [round(float(row["r_peak"]) * SFREQ) for row in beats if row["r_peak"] != "n/a"]
    assert len(peaks) > 35 and quiet[-1, peaks].min() > 600
    clean = mne.io.read_raw(place(out, STEM, "eeg", "desc-clean_eeg.vhdr"), verbose="error")
    assert {"New Segment/", "Bad Interval/BAD_pause"} <= set(clean.annotations.description)
    assert np.abs(clean.get_data(reject_by_annotation="omit", verbose="error")).max() < 100e-6


def test_a_wrong_tr_in_both_header_and_sidecar_matches_no_volume(tmp_path, capsys):
    root, out = tmp_path / "raw", tmp_path / "out"
    data, _ = record(NAMES, 3 + 2.0 * np.arange(15), 2.0, 36)
    add_eeg(root, data=data, sfreq=SFREQ, markers=volume_markers(15, 3))
    add_bold(root, n_volumes=15, tr_s=2.5)
    _, text = command(capsys, root, out, *FLAGS, "--dry-run")
    assert "TR 2.0000 s, 0 of them numbered" in text
    assert any("2.5" in line for line in text.splitlines() if "warning" in line)
