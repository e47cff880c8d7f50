"""Heads and scores shared by the tests."""

from functools import cache

import numpy as np

from bids_eegfmri.simulate.anatomy import make_head, scan_head

CAP_32 = """Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz Oz FC1 FC2 CP1 CP2 FC5 FC6
CP5 CP6 TP9 TP10 POz""".split()  # noqa: SIM905


@cache
def net_scan():
    return scan_head(make_head(5), contrast="T2w", montage="GSN-HydroCel-128", voxel_mm=2, seed=5)


@cache
def bare_scan():
    return scan_head(make_head(5), voxel_mm=2.5)


def check(found, names, positions_mm, visible, share=0.95):
    """Assert the accuracy that the method promises."""
    assert found.outcome == "located"
    rows = [names.index(name) for name in found.names]
    error_mm = np.linalg.norm(found.positions_mm - positions_mm[rows], axis=1)
    assert not np.any(found.detected & ~visible[rows])
    assert found.detected.sum() >= share * visible[rows].sum()
    assert error_mm[found.detected].max() < 6
    assert np.median(error_mm[found.detected]) < 1.5
    assert not [notice for notice in found.record.notices if notice.level != "info"]
    return error_mm
