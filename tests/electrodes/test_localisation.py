import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from benchmarks.electrode_drawing import RealHead, Style, degrade, digitised_cap, montage_cap
from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.electrodes import locate, standard_templates
from bids_eegfmri.electrodes.rays import unit
from tests.electrodes.scenes import CAP_32, check, net_scan


def turned(*angles_deg):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("xyz", angles_deg, degrees=True).as_matrix()
    return matrix


def test_mirrored_axis_order_oblique_voxels_and_a_clipped_crown():
    scan = net_scan()
    cap = scan.electrodes
    top = int((cap.positions_mm[:, 2].max() - 10 - scan.image.affine[2, 3]) / 2)
    image = scan.image.slicer[:, :, :top].as_reoriented([[2, -1], [0, 1], [1, 1]])
    tilt = turned(-15, 6, 10)
    found = locate(np.asarray(image.dataobj), tilt @ image.affine, standard_templates(cap.names))
    truth = nib.affines.apply_affine(tilt, cap.positions_mm)
    error_mm = check(found, cap.names, truth, np.array(cap.state) != "lost", share=0.85)
    assert np.median(error_mm[~found.detected]) < 4


@pytest.mark.parametrize(
    ("angles", "reason"), [((0, 0, 180), "face"), ((180, 0, 0), "neck"), ((0, 0, 90), "longer")]
)
def test_a_header_that_the_anatomy_contradicts_gives_no_positions(angles, reason):
    scan = net_scan()
    templates = standard_templates(scan.electrodes.names)
    found = locate(np.asarray(scan.image.dataobj), turned(*angles) @ scan.image.affine, templates)
    assert (found.outcome, found.names) == ("wrong_orientation", [])
    assert [n.level for n in found.record.notices if reason in n.text] == ["severe"]


@pytest.mark.parametrize(
    "data",
    [
        np.zeros((40, 40, 40)),
        np.ones((40, 40, 40)),
        np.full((40, 40, 40), np.nan),
        np.random.default_rng(0).random((20, 20, 20)),
        np.random.default_rng(0).random((90, 90, 3)),
    ],
)
def test_an_image_without_a_head_is_refused(data):
    with pytest.raises(BadDataError, match="whole head"):
        locate(data, np.diag([2.0, 2, 2, 1]), standard_templates(CAP_32))


def test_a_noiseless_phantom_with_every_pedestal_in_place():
    names = [f"E{number}" for number in range(1, 33)]
    templates = standard_templates(names)
    radii_mm = np.array([76, 95, 84])
    contacts = templates[0].directions * radii_mm
    affine = nib.affines.from_matvec(2 * np.eye(3), [-120] * 3)
    grid = np.moveaxis(np.mgrid[-120:120:2, -120:120:2, -120:120:2], 0, -1).astype(np.float32)
    data = np.clip(0.5 + 42 * (1 - np.linalg.norm(grid / radii_mm, axis=-1)), 0, 1)
    for contact in contacts:
        box = tuple(slice(int(c) // 2 + 50, int(c) // 2 + 70) for c in contact)
        normal = unit(contact / radii_mm**2)
        up = (grid[box] - contact) @ normal
        out = np.linalg.norm(grid[box] - contact - up[..., None] * normal, axis=-1)
        data[box] = np.maximum(data[box], (out < 5) & (np.abs(up - 5) < 8))
    found = locate(data, affine, templates)
    check(found, names, contacts, np.ones(32, bool), share=1)


@pytest.fixture(scope="module")
def head(real_data):
    return RealHead(real_data)


def test_nothing_is_found_on_the_bare_real_head(head):
    found = locate(head.data, head.affine, standard_templates(CAP_32))
    assert (found.outcome, found.names) == ("no_electrodes", [])


def test_digitised_gel_on_the_real_head(head, real_data):
    drawn = head.wear(digitised_cap(real_data, 2), Style("ball", 4, 4), seed=1)
    found = locate(degrade(drawn.data, 1), drawn.affine, standard_templates(drawn.names))
    check(found, drawn.names, drawn.positions_mm, drawn.visible, share=0.92)


def test_lumps_of_the_removed_face_are_not_taken_for_lost_pedestals(head):
    style = Style(radius_mm=4, brightness=0.35, gap_mm=1.5, lost=0.3)
    drawn = head.wear(montage_cap("GSN-HydroCel-256"), style, seed=2)
    found = locate(degrade(drawn.data, 1), drawn.affine, standard_templates(drawn.names))
    check(found, drawn.names, drawn.positions_mm, drawn.visible)
