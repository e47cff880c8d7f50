import nibabel as nib
import numpy as np
import pytest

from bids_eegfmri.simulate.anatomy import Tissue, make_head, place_cap, scan_head


def test_contrasts_order_the_tissues_as_a_scanner_does():
    head = make_head(1)
    points = np.random.default_rng(0).uniform(-90, 90, (40_000, 3))
    labels = head.tissue(points)
    assert set(labels) == set(Tissue)
    for contrast, order in (("T1w", 1), ("T2w", -1), ("bold", -1)):
        signal = head.intensity(points, contrast)
        levels = [np.median(signal[labels == t]) for t in (Tissue.CSF, Tissue.GREY, Tissue.WHITE)]
        assert np.all(order * np.diff(levels) > 0)


@pytest.mark.parametrize("direction", [(1, 0, 0), (-1, 0.3, 0.2), (0.2, -1, 0.5)])
def test_cortex_point_is_grey_matter(direction):
    head = make_head(2)
    assert head.tissue([head.cortex_point(direction)])[0] == Tissue.GREY


def test_cap_lies_on_the_scalp_the_right_way_round():
    head = make_head(3)
    cap = place_cap(head, "colin27_1005", ["C3", "C4", "Fz", "Oz", "ECG"])
    assert cap.names == ["C3", "C4", "Fz", "Oz"]
    assert np.abs(head.scalp_distance(cap.positions_mm)).max() < 0.05
    c3, c4, fz, oz = cap.positions_mm
    assert c3[0] < -30 and c4[0] > 30 and fz[1] > 30 and oz[1] < -60


def test_only_electrodes_that_are_not_lost_show():
    scan = scan_head(make_head(4), contrast="T2w", montage="GSN-HydroCel-128", voxel_mm=2)
    cap = scan.electrodes
    above = cap.positions_mm * (1 + 7 / np.linalg.norm(cap.positions_mm, axis=1, keepdims=True))
    voxels = np.rint(nib.affines.apply_affine(np.linalg.inv(scan.image.affine), above)).astype(int)
    signal = np.asarray(scan.image.dataobj)[tuple(voxels.T)]
    state = np.array(cap.state)
    assert np.median(signal[state == "intact"]) > 500
    assert np.median(signal[state == "lost"]) < 50
