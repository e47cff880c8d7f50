import os

import nibabel
import pytest

from bids_eegfmri.common.errors import (
    BadDataError,
    InvalidBidsError,
    MissingInputError,
    NothingSelectedError,
    UsageError,
)
from bids_eegfmri.dataset.images import load_image
from bids_eegfmri.dataset.plan import list_runs
from bids_eegfmri.dataset.validation import validate
from bids_eegfmri.settings.dataset import SelectionSettings
from tests.dataset.build import (
    STEM,
    add_bold,
    add_eeg,
    noise,
    only_run,
    place,
    plan,
    put,
    said,
    volume_markers,
    write_image,
)

ANNEX = "../../.git/annex/objects/aa/bb/MD5E-s1--0"


def pairs(result):
    return {
        run.stem[7:]: [bold.stem[7:] for bold in run.bolds]
        for session in result.sessions
        for run in session.eeg_runs
    }


def test_only_the_selected_participant_is_entered(tmp_path, monkeypatch):
    for number in range(1000):
        (tmp_path / f"sub-{number}").mkdir()
    put(tmp_path / "sub-10/eeg/sub-10_task-rest_eeg.json", "{broken")
    put(tmp_path / "derivatives/sub-1/eeg/sub-1_task-x_eeg.edf", "")
    add_eeg(tmp_path, "sub-1_task-rest")
    entered = set()
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda p=".", real=real: entered.add(str(p)) or real(p))
    result = plan(tmp_path, participant_label=("sub-1",))
    assert [run.stem for run in result.sessions[0].eeg_runs] == ["sub-1_task-rest"]
    assert not result.rejected
    assert validate(tmp_path, ["1"])
    inside = {path.removeprefix(str(tmp_path)) for path in entered if str(tmp_path) in path}
    assert inside == {"", "/sub-1", "/sub-1/eeg"}


def test_awkward_paths_links_and_clutter(tmp_path):
    store = tmp_path / "store"
    add_eeg(store)
    add_bold(store)
    root = tmp_path / "données [1]_task-x" / "sub-99" / "mon étude"
    for path in store.rglob("*.*"):
        link = root / path.relative_to(store)
        put(link.with_name(f"._{link.name}"), b"\0\5\x16\7")
        link.symlink_to(path.rename(tmp_path / f"object{path.stat().st_ino}"))
    (root / "sub-01").rename(tmp_path / "elsewhere")
    (root / "sub-01").symlink_to(tmp_path / "elsewhere")
    filters = put(tmp_path / "f.json", {"eeg": {"task": "rest", "subject": "01"}})
    assert pairs(plan(root, bids_filter_file=filters)) == {"task-rest": ["task-rest"]}
    assert validate(root, [])


def test_sidecars_are_inherited_and_listed(tmp_path):
    add_eeg(tmp_path)
    shared = put(tmp_path / "task-rest_eeg.json", {"EEGReference": "Cz", "EEGGround": "AFz"})
    put(tmp_path / "task-other_eeg.json", {"EEGGround": "wrong"})
    channels = put(tmp_path / "channels.tsv", "name\n")
    run = only_run(tmp_path)
    assert (run.metadata["EEGReference"], run.metadata["EEGGround"]) == ("FCz", "AFz")
    assert set(run.files) == {shared, channels, *run.path.parent.iterdir()}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    for stem in ("ses-1_task-a_run-1", "ses-1_task-a_run-2", "ses-2_task-b"):
        add_eeg(root, f"sub-01_{stem}")
        add_bold(root, f"sub-01_{stem}")
    add_eeg(root, "sub-01_ses-2_task-outside")
    add_bold(root, "sub-01_ses-1_task-outside")
    write_image(place(root, "sub-01_ses-1", "anat", "T1w.nii"), (4, 4, 4))
    return root


def test_sessions_are_kept_apart(study):
    first, second = plan(study).sessions
    assert "No EEG recording belongs" in said(first.bold_runs[-1].notices, "info")
    assert "No BOLD series belongs" in said(second.eeg_runs[-1].notices, "info")
    assert (second.anatomy, second.other_t1w) == ((), first.anatomy)
    assert len(list_runs(study, SelectionSettings(session_label=("ses-2",)))) == 2


def test_selection(study, tmp_path):
    assert list(pairs(plan(study, task_id=("task-b",)))) == ["ses-2_task-b"]
    result = plan(study, session_label=("1", "3"))
    assert len(pairs(result)) == 2 and "ses-3" in said(result.notices)
    filters = put(tmp_path / "f.json", {"eeg": {"run": "*"}, "bold": {"run": ["02", None]}})
    assert pairs(plan(study, bids_filter_file=filters)) == {
        "ses-1_task-a_run-1": [],
        "ses-1_task-a_run-2": ["ses-1_task-a_run-2"],
    }


@pytest.mark.parametrize(
    "settings", [{"participant_label": ("02",)}, {"task_id": ("z",)}, {"session_label": ("9",)}]
)
def test_nothing_selected(study, settings):
    with pytest.raises(NothingSelectedError):
        plan(study, **settings)


@pytest.mark.parametrize("filters", [{"egg": {}}, {"eeg": {"tsk": "a"}}, {"eeg": "a"}])
def test_mistyped_filters(study, tmp_path, filters):
    with pytest.raises(UsageError):
        plan(study, bids_filter_file=put(tmp_path / "f.json", filters))


def test_pairs_file(study, tmp_path):
    one, two = "sub-01_ses-1_task-a_run-1", "sub-01_ses-1_task-a_run-2"
    rows = [("EEG", "BOLD"), (f"sub-01/ses-1/eeg/{one}_eeg.vhdr", f"{two}_bold.nii.gz"), (two, one)]
    found = pairs(plan(study, pairs=put(tmp_path / "p.tsv", rows)))
    assert (found[one[7:]], found[two[7:]]) == ([two[7:]], [one[7:]])
    for row, cause in [
        ((one, "sub-01_task-typo"), "no bold file"),
        ((one, "sub-01_ses-2_task-b"), "one participant and session"),
        ((one, one), "two partners"),
    ]:
        with pytest.raises(UsageError, match=cause):
            plan(study, pairs=put(tmp_path / "p.tsv", [*rows, row]))


def test_pairing_by_times_and_by_counts(tmp_path):
    sync = [(2.0 * index, "SyncStatus", "Sync On") for index in range(12)]
    for task, markers in (("x", []), ("y", volume_markers(12)), ("off", sync)):
        add_eeg(tmp_path, f"sub-01_task-{task}", data=noise(7, 2600), markers=markers)
    add_bold(tmp_path, "sub-01_task-a", 5)
    add_bold(tmp_path, "sub-01_task-b", 12)
    rows = [
        ("filename", "acq_time"),
        ("eeg/sub-01_task-x_eeg.vhdr", "2020-01-01T10:00:00.000000Z"),
        ("func/sub-01_task-a_bold.nii.gz", "2020-01-01T10:00:05"),
        ("func/sub-01_task-b_bold.nii.gz", "n/a"),
    ]
    put(tmp_path / "sub-01/sub-01_scans.tsv", rows)
    assert pairs(plan(tmp_path)) == {"task-off": [], "task-x": ["task-a"], "task-y": ["task-b"]}
    assert pairs(plan(tmp_path, task_id=("b",))) == {"task-y": ["task-b"]}
    add_bold(tmp_path, "sub-01_task-c", 12)
    run = plan(tmp_path).sessions[0].eeg_runs[-1]
    assert not run.bolds and "--pairs" in said(run.notices)


def test_one_image_stands_for_a_multi_echo_scan(tmp_path):
    add_eeg(tmp_path)
    for echo, time in enumerate((0.012, 0.028, 0.044), 1):
        for part in ("phase", "mag"):
            add_bold(tmp_path, f"{STEM}_echo-{echo}_part-{part}", sidecar={"EchoTime": time})
    assert pairs(plan(tmp_path)) == {"task-rest": ["task-rest_echo-2_part-mag"]}
    filters = put(tmp_path / "f.json", {"bold": {"echo": 3}})
    (bold,) = plan(tmp_path, bids_filter_file=filters).sessions[0].bold_runs
    assert bold.stem.endswith("echo-3_part-mag")


@pytest.mark.parametrize(
    ("header", "unit", "sidecar", "tr_s", "warns"),
    [
        (2.16, "sec", {}, 2.16, False),
        (2000, "msec", {"RepetitionTime": 2}, 2, False),
        (2000, "sec", {"RepetitionTime": "2,0"}, 2, False),
        (1, "unknown", {"RepetitionTime": 2}, 2, False),
        (0, "sec", {"RepetitionTime": None, "VolumeTiming": [0, 3, 6, 9]}, 3, False),
        (2, "sec", {"RepetitionTime": 3}, 2, True),
        (2, "sec", {"RepetitionTime": 2000}, 2, True),
        (1, "sec", {"RepetitionTime": 2, "SliceTiming": [0, 0.6, 1.3]}, 2, True),
    ],
)
def test_repetition_time(tmp_path, header, unit, sidecar, tr_s, warns):
    add_bold(tmp_path, tr_s=header, unit=unit, sidecar=sidecar)
    (bold,) = plan(tmp_path).sessions[0].bold_runs
    assert (bold.timing.tr_s, bool(said(bold.notices))) == (tr_s, warns)


def test_bad_files_are_rejected_one_by_one(tmp_path):
    for task in "abcde":
        add_eeg(tmp_path, f"sub-01_task-{task}")
    write_image(add_bold(tmp_path, "sub-01_task-a"), (4, 4, 3))
    link = add_bold(tmp_path, "sub-01_task-b")
    link.unlink()
    link.symlink_to(ANNEX)
    add_bold(tmp_path, "sub-01_task-c", tr_s=0)
    put(place(tmp_path, "sub-01_task-d", "eeg", "eeg.json"), "{,}")
    put(tmp_path / "dataset_description.json", "{,}")
    result = plan(tmp_path)
    faults = {item.stem[-1]: item.error for item in result.rejected}
    assert list(pairs(result)) == ["task-a", "task-b", "task-c", "task-e"]
    assert "4-D" in faults["a"].cause and "RepetitionTime" in faults["c"].remedy
    assert isinstance(faults["b"], MissingInputError) and "JSON" in faults["d"].cause
    assert not plan(tmp_path, task_id=("e",)).rejected


def test_recordings_without_a_readable_header_are_not_overlooked(tmp_path):
    add_eeg(tmp_path, "sub-01_task-headless").unlink()
    put(place(tmp_path, "sub-01_task-fif", "eeg", "eeg.fif"), "x")
    renamed = add_eeg(tmp_path, "sub-01_task-old")
    renamed.rename(place(tmp_path, "sub-01_task-new", "eeg", "eeg.vhdr"))
    result = plan(tmp_path)
    assert list(pairs(result)) == ["task-new"]
    faults = {item.error.path.name[12:]: item.error.exit_code for item in result.rejected}
    assert faults == {"fif_eeg.fif": 65, "headless_eeg.vhdr": 66}


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
def test_truncated_images(tmp_path, name):
    path = write_image(tmp_path / name, (20, 20, 20, 1))
    assert load_image(path, 3).get_fdata().shape == (20, 20, 20)
    with pytest.raises(BadDataError, match="truncated"):
        load_image(put(path, path.read_bytes()[:-200]), 3)


@pytest.mark.parametrize("shape", [(30000, 4, 4, 4), (2000, 2000, 2000, 2000)])
def test_huge_images_are_refused_by_their_header(tmp_path, shape):
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape)
    with pytest.raises(BadDataError, match="limit"):
        load_image(put(tmp_path / "x.nii", header.binaryblock + bytes(4)), 4)


def test_validation_judges_only_the_selected_participants(tmp_path):
    add_eeg(tmp_path)
    link = add_bold(tmp_path)
    link.unlink()
    link.symlink_to(ANNEX)
    add_eeg(tmp_path, "sub-02_task-other", sidecar={"PowerLineFrequency": "fifty"})
    put(tmp_path / "participants.tsv", "participant_id\nsub-01\nsub-02\n")
    put(tmp_path / "task-other_eeg.json", {"TaskName": "other"})
    assert "no errors" in validate(tmp_path, ["01"])[0].text
    with pytest.raises(InvalidBidsError, match="(?s)sub-02.*PowerLine.*--skip-bids-validation"):
        validate(tmp_path, [])
