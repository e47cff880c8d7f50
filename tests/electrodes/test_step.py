import json
import re
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_eegfmri.common.errors import BadDataError, MissingInputError
from bids_eegfmri.dataset.electrode_files import read_anatomy, read_template
from bids_eegfmri.dataset.plan import plan_dataset
from bids_eegfmri.settings.dataset import ChannelSettings, SelectionSettings
from bids_eegfmri.settings.electrodes import ElectrodeSettings
from bids_eegfmri.simulate.anatomy import make_head, place_cap
from bids_eegfmri.workflows.electrode_steps import locate_electrodes
from tests.electrodes.scenes import bare_scan, net_scan

NAMES = [f"E{number}" for number in range(1, 129)]


def blank_raw():
    return mne.io.RawArray(np.zeros((128, 2500)), mne.create_info(NAMES, 250, "eeg"), verbose=False)


def make_session(root, **images):
    for folder in ("anat", "eeg"):
        (root / "sub-01" / folder).mkdir(parents=True)
    (root / "dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')
    blank_raw().export(root / "sub-01/eeg/sub-01_task-rest_eeg.vhdr", verbose="error")
    for suffix, image in images.items():
        image.to_filename(root / f"sub-01/anat/sub-01_{suffix}.nii")
    return plan_dataset(root, SelectionSettings()).sessions[0]


def run_step(folder, template=None, **images):
    session = make_session(folder / "raw", **images)
    return locate_electrodes(
        session, ElectrodeSettings(template), ChannelSettings(), folder / "out"
    )


@pytest.fixture(scope="module")
def located(tmp_path_factory):
    folder = tmp_path_factory.mktemp("electrodes")
    output = run_step(folder, T1w=bare_scan().image, T2w=net_scan().image)
    return output, folder / "out/sub-01/eeg/sub-01_space-T2w_electrodes.tsv"


def test_the_image_that_shows_the_cap_gives_the_positions(located):
    output, path = located
    table = pd.read_csv(path, sep="\t")
    cap = net_scan().electrodes
    assert list(table) == ["name", "x", "y", "z", "status"]
    assert list(table["name"]) == NAMES
    detected = table["status"] == "detected"
    error_mm = np.linalg.norm(table[["x", "y", "z"]] - cap.positions_mm, axis=1)
    lost = np.array(cap.state) == "lost"
    assert not detected[lost].any() and detected[~lost].mean() > 0.95
    assert np.median(error_mm[detected]) < 1.5 and np.median(error_mm[~detected]) < 4

    system = json.loads(path.with_name("sub-01_space-T2w_coordsystem.json").read_text())
    assert system["EEGCoordinateUnits"] == "mm"
    assert json.loads(path.with_suffix(".json").read_text())["SpatialReference"].endswith("T2w.nii")
    assert system["IntendedFor"] == "bids:raw:sub-01/anat/sub-01_T2w.nii"
    assert set(output.products) == set(path.parents[1].rglob("*.*"))
    assert {notice.level for notice in output.record.notices} <= {"info"}


def test_the_example_in_the_docs_gives_a_forward_model(located, tmp_path):
    page = Path(__file__).parents[2] / "docs/methods/electrodes.md"
    example = {}
    exec(re.search(r"```python\n(.*?)```", page.read_text(), re.DOTALL)[1], example)

    # What recon-all leaves: a conformed image whose centre is the origin of surface RAS.
    mri = tmp_path / "sub-01/mri"
    (mri / "transforms").mkdir(parents=True)
    centre_mm = np.array([3.0, -12, 20])
    affine = np.array([[-8.0, 0, 0, 128], [0, 0, 8, -128], [0, -8, 0, 128], [0, 0, 0, 1]])
    affine[:3, 3] += centre_mm
    for name in ("T1.mgz", "orig.mgz"):
        nib.MGHImage(np.zeros((32, 32, 32), np.uint8), affine).to_filename(mri / name)
    (mri / "transforms/talairach.xfm").write_text(
        "MNI Transform File\n\nTransform_Type = Linear;\nLinear_Transform =\n"
        "1 0 0 0\n0 1 0 0\n0 0 1 0;\n"
    )

    raw = blank_raw()
    trans = example["set_mri_montage"](raw, located[1], "sub-01", tmp_path)
    in_head = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    on_mri_mm = 1000 * mne.transforms.apply_trans(mne.transforms.invert_transform(trans), in_head)
    written_mm = pd.read_csv(located[1], sep="\t")[["x", "y", "z"]]
    np.testing.assert_allclose(on_mri_mm + centre_mm, written_mm, atol=0.01)

    under_e36 = 0.6 * written_mm.to_numpy()[35:36] - centre_mm
    source = mne.setup_volume_source_space(pos={"rr": under_e36 / 1000, "nn": np.eye(3)[:1]})
    sphere = mne.make_sphere_model("auto", "auto", raw.info, verbose="error")
    gain = mne.make_forward_solution(raw.info, trans, source, sphere)["sol"]["data"]
    strongest = np.linalg.norm(gain, axis=1).argmax()
    assert np.linalg.norm(written_mm.iloc[strongest] - written_mm.iloc[35]) < 30


def test_a_bare_head_and_a_slab_give_no_positions_and_no_warning(tmp_path):
    slab = net_scan().image.slicer[:, :, 70:75]
    output = run_step(tmp_path, T1w=bare_scan().image, T2w=slab)
    assert output.record.reason == "no electrodes visible"
    assert {notice.level for notice in output.record.notices} == {"info"}
    assert [path.suffix for path in output.products] == [".png"]


def test_left_and_right_are_not_guessed(tmp_path):
    image = nib.Nifti1Image(net_scan().image.dataobj, None)
    image.header.set_zooms((2, 2, 2))
    output = run_step(tmp_path, T2w=image)
    assert output.record.metrics["outcome"] == "wrong_orientation"
    assert not list(tmp_path.glob("out/**/*.tsv"))


def test_headers_that_disagree_or_count_in_metres(tmp_path):
    affine = np.diag([0.002, 0.002, 0.002, 1])
    image = nib.Nifti1Image(np.ones((9, 9, 9), np.int16), affine)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ affine, "scanner", update_affine=False)
    image.header.set_xyzt_units("meter")
    _, affine_mm, fault = read_anatomy(make_session(tmp_path, T1w=image).anatomy[0])
    np.testing.assert_allclose(np.diag(affine_mm), [2, 2, 2, 1], rtol=1e-6)
    assert "disagree" in fault


def test_template_files(tmp_path):
    (tmp_path / "cap.tsv").write_text("name\tx\ty\tz\nCz\t0\t0\t9.5\nECG\tn/a\tn/a\tn/a\n")
    positions = read_template(tmp_path / "cap.tsv")
    assert list(positions["Cz"]) == [0, 0, 9.5] and np.isnan(positions["ECG"]).all()
    (tmp_path / "cap.sfp").write_text("E1 1 2 3\nE2 -1 2 3\n")
    assert read_template(tmp_path / "cap.sfp")["E2"][0] < 0
    (tmp_path / "cap.elc").write_text("nonsense")
    with pytest.raises(BadDataError, match="not a readable electrode template"):
        read_template(tmp_path / "cap.elc")
    with pytest.raises(MissingInputError):
        run_step(tmp_path, str(tmp_path / "missing.tsv"), T1w=bare_scan().image)


def test_the_datasets_own_table_serves_as_the_template_of_an_unknown_cap(tmp_path):
    root = tmp_path / "raw"
    make_session(root, T2w=net_scan().image)
    names = [f"Ch{number}" for number in range(128)]
    raw = blank_raw().rename_channels(dict(zip(NAMES, names, strict=True)))
    raw.export(root / "sub-01/eeg/sub-01_task-rest_eeg.vhdr", overwrite=True, verbose="error")
    another_head = place_cap(make_head(9), "GSN-HydroCel-128", seed=9)
    table = pd.DataFrame(another_head.positions_mm / 1000, columns=list("xyz"), index=names)
    table.to_csv(root / "sub-01/eeg/sub-01_electrodes.tsv", sep="\t", index_label="name")

    session = plan_dataset(root, SelectionSettings()).sessions[0]
    output = locate_electrodes(session, ElectrodeSettings(), ChannelSettings(), tmp_path / "out")
    assert output.record.metrics["template"] == "sub-01_electrodes.tsv"
    found = pd.read_csv(output.products[0], sep="\t")
    error_mm = np.linalg.norm(found[["x", "y", "z"]] - net_scan().electrodes.positions_mm, axis=1)
    detected = found["status"] == "detected"
    assert detected.sum() > 105 and error_mm[detected].max() < 6
