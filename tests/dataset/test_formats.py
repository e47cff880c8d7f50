from concurrent.futures import ThreadPoolExecutor

import edfio
import mne
import numpy as np
import pybv
import pytest
from scipy.io import savemat

from bids_eegfmri.common.errors import BadDataError, MissingInputError
from bids_eegfmri.common.events import Event
from bids_eegfmri.dataset.formats import open_eeg
from bids_eegfmri.dataset.formats.eeg_file import microvolts_per
from tests.dataset.build import NAMES, edit, noise, put, said, write_brainvision


def assert_as_mne(path):
    file, raw = open_eeg(path), mne.io.read_raw(path, preload=True, verbose="error")
    assert (file.names, file.n_samples) == (raw.ch_names, raw.n_times)
    assert file.sfreq == pytest.approx(raw.info["sfreq"])
    volts = [microvolts_per(unit or "uV") for unit in file.units]
    rows = [i for i, kind in enumerate(raw.get_channel_types()) if volts[i] and kind != "stim"]
    for start, stop in ((0, file.n_samples), (7, file.n_samples // 2 + 3)):
        expected = raw.get_data(rows, start, stop) * 1e6
        found = file.read(start, stop, rows) * np.array([[volts[row]] for row in rows])
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
    inside = [event for event in file.events if event.onset_s < file.duration_s]
    inside.sort(key=lambda event: (event.onset_s, event.duration_s))
    assert [event.label for event in inside] == list(raw.annotations.description)
    np.testing.assert_allclose([e.onset_s for e in inside], raw.annotations.onset, atol=2e-6)
    return file


def test_real_files_read_as_in_mne(real_data):
    paths = [*real_data.glob("formats/brainvision/*.vhdr"), real_data / "formats/edf/test.bdf"]
    paths += [real_data / "formats/edf/duplicate_channel_labels.edf"]
    assert len(paths) > 12
    for path in [*paths, real_data / "clean/eeglab_data.set"]:
        assert_as_mne(path)


@pytest.mark.parametrize("name", ["test_uneven_samp.edf", "test_stim_channel.edf"])
def test_real_edf_files_read_as_in_edfio_in_any_block(real_data, name):
    path = real_data / "formats/edf" / name
    file = open_eeg(path)
    cuts = [0, 13, 777, file.n_samples]
    data = np.hstack([file.read(a, b, None) for a, b in zip(cuts, cuts[1:], strict=False)])
    for row, signal in zip(data, edfio.read_edf(path).signals, strict=True):
        held = np.arange(len(row)) * len(signal.data) // len(row)
        np.testing.assert_allclose(row, signal.data[held], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("fmt", ["binary_float32", "binary_int16"])
def test_files_from_pybv(tmp_path, fmt):
    events = [{"onset": 0, "description": 1}, {"onset": 500, "type": "Comment", "description": "a"}]
    pybv.write_brainvision(
        data=noise() * 1e-6,
        sfreq=500,
        ch_names=list(NAMES),
        fname_base="x",
        folder_out=tmp_path,
        events=events,
        fmt=fmt,
    )
    file = assert_as_mne(tmp_path / "x.vhdr")
    assert file.events == [Event(0, 0, "Stimulus/S  1"), Event(1, 0, "Comment/a")]


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<u2", "<i4", "<f4"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_binary_layouts_from_many_threads(tmp_path, dtype, vectorized):
    data = np.abs(np.round(noise(7, 90_000))) / 2
    extra = "UseBigEndianOrder=YES\n" * (dtype[0] == ">")
    path = write_brainvision(tmp_path / "x.vhdr", data, 5000, dtype=dtype, gain=0.5, extra=extra)
    if vectorized:
        edit(path, "MULTIPLEXED", "VECTORIZED")
        put(path.with_suffix(".eeg"), (data * 2).astype(dtype).tobytes())
    file = open_eeg(path)
    with ThreadPoolExecutor(3) as pool:
        blocks = list(pool.map(lambda start: file.read(start, 90_000, [5, 0]), range(3)))
    for start, block in enumerate(blocks):
        assert block.dtype == np.float32
        np.testing.assert_array_equal(block, data[[5, 0], start:])
    if dtype.endswith("i2"):
        assert file.value_range[0].tolist() == [-16384, 16383.5]


def test_ascii_data(tmp_path):
    data = np.round(noise(), 2)
    path = write_brainvision(tmp_path / "x.vhdr", data, 100, extra="[ASCII Infos]\nSkipLines=0\n")
    edit(path, "=BINARY", "=ASCII")
    np.savetxt(path.with_suffix(".eeg"), data.T, "%.2f")
    np.testing.assert_allclose(open_eeg(path).read(5, 50, [2]), data[[2], 5:50], rtol=1e-6)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16", "utf-8-sig"])
def test_header_and_marker_encodings(tmp_path, encoding):
    path = write_brainvision(tmp_path / "x.vhdr", noise(), 100, markers=[(2, "Comment", r"é\1 b")])
    for file in (path, path.with_suffix(".vmrk")):
        put(file, file.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    file = open_eeg(path)
    assert (file.units[0], file.events) == ("µV", [Event(2, 0, "Comment/é, b")])


def test_lost_markers_are_reported(tmp_path):
    path = write_brainvision(tmp_path / "x.vhdr", noise(), 100)
    markers = put(path.with_suffix(".vmrk"), "")
    assert "x.vmrk is empty" in said(open_eeg(path).notices)
    markers.unlink()
    assert "x.vmrk is missing" in said(open_eeg(path).notices)


def test_files_that_were_swapped_without_their_headers(tmp_path):
    one, two = (tmp_path / f"sub-01_run-{run}_eeg.vhdr" for run in (1, 2))
    write_brainvision(one, noise() * 0, 100)
    write_brainvision(two, noise(), 100, markers=[(1, "Comment", "mine")])
    edit(two, "run-2", "run-1")
    file = open_eeg(two)
    assert file.read(0, 5, None).all() and file.events and "namesake" in said(file.notices)
    two.with_suffix(".eeg").unlink()
    with pytest.raises(MissingInputError, match="another run's"):
        open_eeg(two)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("NumberOfChannels=7", "NumberOfChannels=2000000000", "limit is 2,048"),
        ("NumberOfChannels=7", "NumberOfChannels=5", "Ch1 to Ch5"),
        ("=10000.0", "=0.001", "limit is 200,000"),
        ("=10000.0", "=0", "no usable signal"),
        ("=10000.0", "=abc", "SamplingInterval"),
        ("DataFormat", "DataPoints=99999999999\nDataFormat", "limit is 172,800"),
        ("DataFormat", "DataPoints=1001\nDataFormat", "truncated"),
        ("DataFormat", "SegmentationType=MARKERBASED\nDataFormat", "SegmentationType"),
        ("IEEE_FLOAT_32", "INT_64", "BinaryFormat"),
        ("Fp1,,1,", "Fp1,,0,5,", "resolution"),
        ("Infos]", "]", "not a BrainVision header"),
    ],
)
def test_bad_headers_are_refused(tmp_path, old, new, cause):
    path = write_brainvision(tmp_path / "x.vhdr", noise(), 100)
    edit(path, old, new)
    with pytest.raises(BadDataError, match=cause):
        open_eeg(path)


def write_edf(path, annotations=()):
    bdf = path.suffix == ".bdf"
    kind, whole = (edfio.BdfSignal, edfio.Bdf) if bdf else (edfio.EdfSignal, edfio.Edf)
    signals = [
        kind(row.astype(float), 100, label=name, physical_dimension="mV" if name == "ECG" else "uV")
        for name, row in zip(NAMES, noise(), strict=True)
    ]
    notes = [edfio.EdfAnnotation(*annotation) for annotation in annotations]
    whole(signals, annotations=notes).write(path)
    return path


@pytest.mark.parametrize("name", ["x.edf", "x.bdf"])
def test_edf_and_bdf(tmp_path, name):
    path = write_edf(tmp_path / name, [(1.25, 0.5, "pointe é"), (7, None, "R128")])
    assert assert_as_mne(path).events == [Event(1.25, 0.5, "pointe é"), Event(7, 0, "R128")]
    assert np.isnan(open_eeg(path).value_range).all()  # the writer fitted the ranges to the data
    put(path, path.read_bytes()[:-10])
    with pytest.raises(BadDataError, match="truncated: it has 9 of"):
        open_eeg(path)
    put(path, path.read_bytes()[:252] + b"9999")
    with pytest.raises(BadDataError, match="limit"):
        open_eeg(path)


def test_an_amplifiers_range_is_known(tmp_path):
    signals = [edfio.EdfSignal(row, 100, physical_range=(-3276.8, 3276.7)) for row in noise()]
    edfio.Edf(signals).write(tmp_path / "x.edf")
    assert open_eeg(tmp_path / "x.edf").value_range.tolist() == [[-3276.8, 3276.7]] * 7


def test_a_gap_in_edf_is_a_pause(tmp_path):
    path = write_edf(tmp_path / "x.edf", [(1.5, None, "before"), (8.5, None, "after")])
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+8.5\x14", b"+9.5\x14")
    content = content.replace(b"+9\x14\x14\0\0", b"+10\x14\x14\0")
    for second in (8, 7, 6):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 1))
    file = open_eeg(put(path, content))
    assert file.breaks_s == [6]
    assert file.events == [Event(1.5, 0, "before"), Event(8.5, 0, "after")]


def write_eeglab(path, *, embedded=False, nested=True, **changes):
    eeg = {
        "nbchan": 7.0,
        "pnts": 1000.0,
        "srate": 100.0,
        "trials": 1.0,
        "data": noise() if embedded else "name before BIDS.fdt",
        "chanlocs": np.array([(name,) for name in NAMES], [("labels", object)]),
        "event": np.array(
            [(128.0, 101.0, []), ("boundary", 500.5, 300.0)],
            [("type", object), ("latency", object), ("duration", object)],
        ),
    } | changes
    savemat(path, {"EEG": eeg} if nested else eeg)
    if not embedded:
        put(path.with_suffix(".fdt"), noise().T.tobytes())
    return path


@pytest.mark.parametrize("embedded", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_eeglab(tmp_path, embedded, nested):
    file = open_eeg(write_eeglab(tmp_path / "x.set", embedded=embedded, nested=nested))
    assert (file.names, file.events[0], file.breaks_s) == (list(NAMES), Event(1, 0, "128"), [5])
    np.testing.assert_array_equal(file.read(10, 20, [3]), noise()[[3], 10:20])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"nbchan": 1e9}, "limit"), ({"pnts": 1001.0}, "truncated"), ({"trials": 2.0}, "epochs")],
)
def test_bad_eeglab_files(tmp_path, changes, cause):
    with pytest.raises(BadDataError, match=cause):
        open_eeg(write_eeglab(tmp_path / "x.set", **changes))


@pytest.mark.parametrize("name", ["x.vhdr", "x.edf", "x.bdf", "x.set"])
def test_files_of_another_kind(tmp_path, name):
    with pytest.raises(BadDataError, match=name):
        open_eeg(put(tmp_path / name, "<html>Not found</html>" * 30))
