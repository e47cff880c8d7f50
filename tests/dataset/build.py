"""Small BIDS datasets, written without the code under test."""

import json

import nibabel
import numpy as np

from bids_eegfmri.dataset.plan import plan_dataset
from bids_eegfmri.dataset.recording import open_recording
from bids_eegfmri.settings.dataset import ChannelSettings, SelectionSettings

NAMES = ("Fp1", "Fp2", "C3", "C4", "O1", "O2", "ECG")
STEM = "sub-01_task-rest"
_FORMATS = {"i2": "INT_16", "u2": "UINT_16", "i4": "INT_32", "f4": "IEEE_FLOAT_32"}


def put(path, content):
    """Write bytes, text, a dict as JSON, or rows as TSV."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, dict):
        content = json.dumps(content)
    if isinstance(content, list):
        content = "".join("\t".join(map(str, row)) + "\n" for row in content)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def edit(path, old, new):
    assert old.encode() in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))


def place(root, stem, datatype, tail):
    folders = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    return root.joinpath(*folders, datatype, f"{stem}_{tail}")


def describe(root):
    put(root / "README", "A dataset for tests.\n")
    put(root / "dataset_description.json", {"Name": "Test", "BIDSVersion": "1.10.0"})
    return root


def noise(n_channels=7, n_samples=1000):
    return np.random.default_rng(0).normal(0, 30, (n_channels, n_samples)).astype(np.float32)


def write_brainvision(
    path, data, sfreq, names=NAMES, markers=(), *, dtype="<f4", gain=1, units=None, extra=""
):
    """``markers`` are (seconds, type, description)."""
    channels = [
        f"Ch{index + 1}={name},,{gain},{(units or {}).get(name, 'µV')}\n"
        for index, name in enumerate(names)
    ]
    put(
        path,
        "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\nMarkerFile={path.stem}.vmrk\nDataFormat=BINARY\n"
        f"DataOrientation=MULTIPLEXED\nNumberOfChannels={len(names)}\n"
        f"SamplingInterval={1e6 / sfreq}\n[Binary Infos]\nBinaryFormat={_FORMATS[dtype[1:]]}\n"
        f"{extra}[Channel Infos]\n{''.join(channels)}",
    )
    put(path.with_suffix(".eeg"), (data.T / gain).astype(dtype).tobytes())
    lines = [
        f"Mk{index + 2}={kind},{text},{round(time * sfreq) + 1},1,0\n"
        for index, (time, kind, text) in enumerate(markers)
    ]
    put(
        path.with_suffix(".vmrk"),
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\nCodepage=UTF-8\n"
        f"DataFile={path.stem}.eeg\n[Marker Infos]\nMk1=New Segment,,1,1,0,20200102030405000000\n"
        + "".join(lines),
    )
    return path


def add_eeg(root, stem=STEM, *, data=None, sfreq=100, sidecar=None, **options):
    describe(root)
    required = {
        "TaskName": "rest",
        "SamplingFrequency": sfreq,
        "EEGReference": "FCz",
        "PowerLineFrequency": 50,
        "SoftwareFilters": "n/a",
    }
    put(place(root, stem, "eeg", "eeg.json"), required | (sidecar or {}))
    data = noise(len(options.get("names", NAMES))) if data is None else data
    return write_brainvision(place(root, stem, "eeg", "eeg.vhdr"), data, sfreq, **options)


def write_image(path, shape, tr_s=None, unit="sec"):
    voxels = np.random.default_rng(1).integers(900, 1100, shape).astype(np.int16)
    image = nibabel.Nifti1Image(voxels, np.diag([3.0, 3, 3, 1]))
    image.header.set_xyzt_units("mm", unit)
    if tr_s is not None:
        image.header["pixdim"][4] = tr_s
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def add_bold(root, stem=STEM, n_volumes=4, *, tr_s=2.0, unit="sec", sidecar=None):
    describe(root)
    required = {"TaskName": "rest", "RepetitionTime": tr_s}
    put(place(root, stem, "func", "bold.json"), required | (sidecar or {}))
    return write_image(place(root, stem, "func", "bold.nii.gz"), (4, 4, 3, n_volumes), tr_s, unit)


def volume_markers(count, start_s=1.0, tr_s=2.0):
    return [(start_s + tr_s * index, "Response", "R128") for index in range(count)]


def plan(root, **settings):
    return plan_dataset(root, SelectionSettings(**settings))


def only_run(root):
    result = plan(root)
    if result.rejected:
        raise result.rejected[0].error
    (run,) = result.sessions[0].eeg_runs
    return run


def opened(root, **settings):
    return open_recording(only_run(root), ChannelSettings(**settings))


def said(notices, level="warning"):
    return " ".join(notice.text for notice in notices if notice.level == level)
