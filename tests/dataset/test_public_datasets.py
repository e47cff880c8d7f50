"""The command on simulated signals behind the names, sidecars and markers of public datasets."""

import json
import re
from dataclasses import dataclass

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

from bids_eegfmri.dataset.tables import read_table
from bids_eegfmri.dataset.validation import run_validator
from tests.dataset.build import put, write_brainvision
from tests.dataset.scanner import SFREQ, command, record, write_head

N_VOLUMES = 20


@dataclass
class Study:
    """``marker`` is the volume marker's text in events.tsv, or in the file where there is none."""

    folder: str
    marker: str | None
    stems: tuple[str, ...]
    valid: bool
    printed: tuple[str, ...]
    gradient_uv: float = 800


STUDIES = {
    "eeg_rest_fmri": Study("sub-32", None, ("task-rest",), True, ("volume marker: none",)),
    "ds007216": Study(
        "sub-001/ses-001",
        "Tr/T  1",
        ("task-ExperienceSampling_run-001",),
        True,
        ("'Tr/T  1'", "loop channels (4)", "ecg channels (1)"),
    ),
    "ds005795": Study(
        "sub-01",
        "Scan Start",
        ("task-rest", "task-learning"),
        True,
        ("Scan Start'", "loop channels (4)", "emg channels (2)", "misc channels (1): GSR_MR_100"),
        gradient_uv=0,
    ),
    "ds006040": Study(
        "sub-001",
        "R128",
        ("task-ECON_run-1", "task-ECOFF_run-1", "task-EOON_run-1", "task-EOOFF_run-1"),
        False,
        ("Paired with sub-001_task-EC_run-1_bold", "Paired with sub-001_task-EO_run-1_bold"),
    ),
    "ds002725": Study("sub-01", "10", ("task-washout",), False, ("'10'", "eeg channels (31)")),
    "ds002336": Study("sub-xp101", "R128", ("task-eegNF",), False, ("R128'", "ecg channels (1)")),
}


def lines(path):
    return path.read_text("utf-8-sig").splitlines()


def channel_names(metadata, prefix):
    table = next(metadata.glob(f"{prefix}_channels.tsv"), metadata / "task-eegNF_channels.tsv")
    if table.exists():
        return [line.split()[0].strip("'’") for line in lines(table)[1:]]
    header = metadata.parent / "eeg_rest_fmri/sub-32/eeg/sub-32_task-rest_eeg.vhdr"
    return re.findall(r"^Ch\d+=(\w+),", header.read_text("utf-8"), re.MULTILINE)


def write_eeg(path, data, names, onsets_s):
    if path.suffix == ".edf":
        signals = [
            edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV")
            for name, row in zip(names, data, strict=True)
        ]
        edfio.Edf(signals).write(path)
    elif path.suffix == ".set":
        events = [("R128", time * SFREQ + 1) for time in onsets_s]
        events += [("Sync On", time * SFREQ + 1.0) for time in range(1, len(data.T) // SFREQ, 2)]
        eeg = {"nbchan": len(names), "pnts": len(data.T), "srate": SFREQ, "trials": 1}
        eeg["chanlocs"] = np.array([(name,) for name in names], [("labels", object)])
        eeg["event"] = np.array(events, [("type", object), ("latency", object)])
        savemat(path, eeg | {"data": path.with_suffix(".fdt").name})
        put(path.with_suffix(".fdt"), data.T.astype("<f4").tobytes())
    else:
        markers = [(time, "Response", "R128") for time in onsets_s]
        write_brainvision(path, data, SFREQ, names, markers, units={"GSR_MR_100": "µS"})


def build(metadata, root, study):
    """Returns the first run's name, volume onsets and signal without the gradient artifact."""
    listed = [
        line.removeprefix(f"{metadata.name}/") for line in lines(metadata / "FILE_LISTING.txt")
    ]
    tasks = "|".join(re.sub("ON|OFF", "(ON|OFF)?", stem) for stem in study.stems)
    chosen = [
        name
        for name in listed
        if "/" not in name
        or (name.startswith(f"{study.folder}/") and ("task-" not in name or re.search(tasks, name)))
    ]
    for name in chosen:
        if (metadata / name).is_file():
            put(root / name, (metadata / name).read_bytes())
        elif "/._" in name:
            put(root / name, b"\0\5\x16\7")
        elif re.search(r"anat/sub.*nii", name):
            write_head(root / name)
    for name in [name for name in chosen if re.search(r"/sub[^/]*_bold.nii", name)]:
        sidecars = (
            root / f"{name.split('_')[-2]}_bold.json",
            root / name.replace("nii.gz", "json"),
        )
        bold = json.loads([path for path in sidecars if path.exists()][-1].read_bytes())
        slices, tr_s = bold.get("SliceTiming", range(30)), bold["RepetitionTime"]
        write_head(root / name, len(slices), N_VOLUMES, tr_s)
    truths = []
    for stem in study.stems:
        (name,) = [n for n in chosen if re.search(rf"/sub[^/]*{stem}_eeg\.(vhdr|edf|set)$", n)]
        prefix = name.rsplit("_", 1)[0]
        table = root / f"{prefix}_events.tsv"
        rows = [line.split("\t") for line in lines(table)] if table.exists() else []
        marked = [float(row[0]) for row in rows[1:] if study.marker in row[2:]]
        onsets_s = np.array(marked[:N_VOLUMES] or 5.5 + tr_s * np.arange(N_VOLUMES))
        onsets_s, end_s = onsets_s[: 0 if "OFF" in stem else None], onsets_s[-1] + tr_s - 0.1
        if rows:
            put(table, [rows[0], *(row for row in rows[1:] if float(row[0]) < end_s)])
        names = channel_names(metadata, prefix)
        shots = len(set(slices))
        data, quiet = record(
            names, onsets_s, tr_s, int(end_s) + 4, n_shots=shots, gradient_uv=study.gradient_uv
        )
        if (root / name).exists():  # the real header and markers, with samples at their own rate
            samples = mne.filter.resample(data, up=10, npad=0, verbose="error").T * 2
            put((root / name).with_suffix(".eeg"), samples.astype("<i2").tobytes())
        else:
            write_eeg(root / name, data, names, () if rows else onsets_s)
        truths.append((prefix, onsets_s, quiet))
    return truths[0]


@pytest.mark.parametrize("name", STUDIES)
def test_public_dataset(real_data, tmp_path, capsys, name):
    study, root, out = STUDIES[name], tmp_path / name, tmp_path / "out"
    prefix, onsets_s, quiet = build(real_data / "bids_metadata" / name, root, study)

    flags = () if study.valid else ("--skip-bids-validation",)
    if flags:
        code, text = command(capsys, root, out, "--dry-run")
        assert code == 16 and flags[0] in text
    code, text = command(capsys, root, out, "--dry-run", *flags)
    assert code == 0 and not out.exists(), text
    for words in study.printed:
        assert words in text

    if len(study.stems) > 1:  # one scan is enough, and the run that has none
        flags = (*flags, "--task-id", *(("EC", "ECOFF") if name == "ds006040" else ("rest",)))
    code, text = command(capsys, root, out, *flags)
    assert code == 0, text
    assert run_validator(out)[0] == []
    volumes = read_table(out / f"{prefix}_desc-volumes_events.tsv")
    assert [row["volume"] for row in volumes] == [str(index) for index in range(N_VOLUMES)]
    np.testing.assert_allclose([float(row["onset"]) for row in volumes], onsets_s, atol=0.03)
    clean = mne.io.read_raw(out / f"{prefix}_desc-clean_eeg.vhdr", verbose="error")
    assert len(clean.ch_names) == len(quiet)
    assert clean.n_times / clean.info["sfreq"] == len(quiet.T) / SFREQ
    # The background has 9 uV, the pulse artifact 15 and the gradient artifact hundreds.
    assert 6 < clean.get_data(range(30)).std() * 1e6 < 12
