import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_eegfmri.common.errors import BadDataError
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.motion import Grid, correct_series, estimate_movement, register
from bids_eegfmri.motion.confounds import MOTION_COLUMNS, brain_mask
from bids_eegfmri.motion.realignment import interleaved_halves
from bids_eegfmri.motion.resampling import undo_slice_timing
from bids_eegfmri.motion.rigid import mean_distance_mm
from tests.fmri.epi_from_t1w import epi_from_t1w
from tests.fmri.phantom import GRID, TR_S, head, make_grid, make_series, points_mm, pose_matrix

INTERLEAVED_S = tuple(np.argsort(np.r_[0:18:2, 1:18:2]) * TR_S / 18)


def random_parameters(n, size=3):
    parameters = np.random.default_rng(1).uniform(-size, size, (n, 6))
    parameters[:, 3:] *= np.pi / 180
    parameters[0] = 0
    return parameters


def moving(parameters, grid=GRID):
    volumes = [head(points_mm(grid, pose_matrix(row))) for row in parameters]
    return np.stack(volumes, axis=3).astype("f4")


def correct(series, grid=GRID, slice_times_s=None, **options):
    timing = BoldTiming("run", TR_S, series.shape[3], slice_times_s)
    return correct_series(series, grid, timing, **options)


def estimates(done):
    return np.column_stack([done.confounds[name] for name in MOTION_COLUMNS])


def levels(done):
    return {notice.level for notice in done.record.notices}


@pytest.mark.parametrize("grid", [GRID, make_grid((26, 22, 20), (4, -4, -4), (0, 0.2, 1.5))])
def test_parameters_follow_the_documented_convention_and_the_head_is_put_back(grid):
    truth = random_parameters(6)
    series = moving(truth, grid)
    still = series[..., :1].copy()
    done = correct(series, grid)
    np.testing.assert_allclose(estimates(done)[:, :3], truth[:, :3], atol=0.03)
    np.testing.assert_allclose(estimates(done)[:, 3:], truth[:, 3:], atol=1e-3)
    assert np.abs(series - still).mean() < 2
    step = np.abs(estimates(done)[1])
    expected_mm = step[:3].sum() + 50 * step[3:].sum()
    assert done.confounds["framewise_displacement"][1] == pytest.approx(expected_mm)


def test_known_movements_of_a_real_volume(real_data):
    image = nib.load(real_data / "mri" / "bold.nii.gz")
    volume, grid = np.asarray(image.dataobj[..., 0], "f4"), Grid(image.shape[:3], image.affine)
    parameters = random_parameters(5)
    parameters[4] *= 4
    poses = [pose_matrix(row, grid.centre_mm) for row in parameters]
    matrices = [np.linalg.inv(pose @ grid.affine) @ grid.affine for pose in poses]
    series = np.stack([ndimage.affine_transform(volume, m, order=1) for m in matrices], axis=3)
    brain_mm = points_mm(grid)[brain_mask(volume)]
    for found, pose in zip(estimate_movement(series, grid).poses, poses, strict=True):
        assert mean_distance_mm(found, pose, brain_mm) < 0.05


def test_movement_between_the_halves_of_an_interleaved_volume_is_timed():
    step = np.array([0.6, -0.8, 0.4, 0.01, 0, -0.01])
    series = moving([0 * step] * 4 + [step] * 4)
    series[:, :, 1::2, 3] = series[:, :, 1::2, 4]
    track = correct(series, slice_times_s=INTERLEAVED_S).track
    np.testing.assert_allclose(track.volume_times[6:8], [3 + 4 / 18, 3 + 13 / 18])
    np.testing.assert_allclose(track.parameters[6], 0, atol=0.03)
    np.testing.assert_allclose(track.parameters[7], step, atol=0.03)


def test_only_orders_that_span_the_head_twice_have_halves():
    assert not interleaved_halves(np.arange(30.0))
    assert len(interleaved_halves(np.tile(np.argsort(np.r_[0:11:2, 1:11:2]), 3))) == 2


def test_slices_are_brought_to_the_middle_of_the_acquisition():
    def wave(times_s):
        return 1 + 0.02 * np.sin(2 * np.pi * times_s / 14)

    still, volume_s = head(points_mm())[..., None], np.arange(24) * TR_S
    series = (still * wave(np.add.outer(INTERLEAVED_S, volume_s))).astype("f4")
    expected = still * wave(volume_s + 17 / 18)
    before = np.abs(series - expected).mean()
    done = correct(series, slice_times_s=INTERLEAVED_S)
    assert done.start_time_s == pytest.approx(17 / 18)
    # What remains is the wave passing for 0.02 mm of movement.
    assert np.abs(series - expected)[..., 3:-3].mean() < before / 3


@pytest.mark.parametrize("n_volumes", [5, 12])
def test_time_shifts_are_cubic_splines_to_both_ends(n_volumes):
    series = np.random.default_rng(0).normal(size=(2, 3, 2, n_volumes)).astype("f4")
    shifts = np.array([0.4, -0.5, 0.0])
    expected = [
        ndimage.shift(series[:, j], (0, 0, -shift), mode="mirror") for j, shift in enumerate(shifts)
    ]
    undo_slice_timing(series, np.tile(np.eye(4), (n_volumes, 1, 1)), shifts, slice_axis=1)
    np.testing.assert_allclose(series, np.stack(expected, axis=1), atol=1e-4)


@pytest.mark.parametrize(
    ("times_s", "level"), [(None, "info"), (INTERLEAVED_S[:-1], "warning"), ((0,) * 18, "info")]
)
def test_unusable_slice_timing_is_skipped_and_said(times_s, level):
    done = correct(make_series(n_volumes=6), slice_times_s=times_s)
    assert not done.slice_time_corrected
    assert [n.level for n in done.record.notices if "skipped" in n.text] == [level]


def test_bright_leading_volumes_are_flagged_and_are_not_the_reference():
    series = make_series(n_volumes=14)
    series[..., :2] *= [1.3, 1.08]
    done = correct(series)
    assert done.reference_volume == 2
    assert done.confounds["non_steady_state_outlier01"].tolist() == [0, 1] + [0] * 12
    assert "non_steady_state_outlier02" not in done.confounds
    assert np.abs(estimates(done)).max() < 0.1


def test_a_ruined_volume_is_reported_and_does_not_spoil_the_next():
    series = make_series(n_volumes=12)
    series[..., 5] = 0
    done = correct(series)
    assert done.unaligned == [5]
    assert "warning" in levels(done)
    assert np.abs(estimates(done)).max() < 0.1


@pytest.mark.parametrize("shape", [(12, 12, 8), (3, 3, 1)])
@pytest.mark.parametrize("noise", [0, 10])
def test_images_without_a_head_are_left_as_they_are(shape, noise):
    series = np.random.default_rng(0).normal(100, noise, (*shape, 6)).astype("f4")
    before = series.copy()
    done = correct(series, Grid(shape, np.eye(4)))
    assert done.track is None
    assert "warning" in levels(done)
    np.testing.assert_array_equal(series, before)


def test_noise_does_not_move_a_cylinder_along_its_axis():
    i, j, _ = np.indices((24, 24, 16)) - 11.5
    noise = np.random.default_rng(0).normal(0, 15, (24, 24, 16, 8))
    series = (1000 * (np.hypot(i, j) < 9)[..., None] + noise).astype("f4")
    assert np.abs(estimates(correct(series, Grid(i.shape, np.diag([4, 4, 4, 1.0]))))).max() < 0.1


def test_values_that_are_not_numbers():
    series = make_series(n_volumes=4)
    series[0, 0, 0, 2] = np.nan
    assert "warning" in levels(correct(series))
    assert np.isfinite(series).all()
    with pytest.raises(BadDataError, match="not numbers"):
        correct(series * np.nan)


def test_threads_do_not_change_the_result():
    one, two = moving(random_parameters(4)), moving(random_parameters(4))
    correct(one), correct(two, n_threads=2)
    np.testing.assert_array_equal(one, two)


def test_registration_to_a_real_t1w_from_another_visit(real_data):
    image = nib.load(real_data / "mri" / "head_T1.mgz")
    t1w = image.get_fdata(dtype="f4")
    epi, grid = epi_from_t1w(t1w, Grid(t1w.shape, image.affine), np.random.default_rng(0))
    pose = pose_matrix(np.array([60, -40, 90, 0.25, 0.1, -0.15]))
    found = register(epi, grid, t1w, Grid(t1w.shape, pose @ image.affine))
    assert not found.record.notices
    assert mean_distance_mm(found.matrix, pose, points_mm(grid)[brain_mask(epi)]) < 1


def test_registration_to_another_persons_head_is_doubted(real_data):
    bold, t1w = (nib.load(real_data / "mri" / name) for name in ("bold.nii.gz", "head_T1.mgz"))
    found = register(
        np.asarray(bold.dataobj[..., 0], "f4"),
        Grid(bold.shape[:3], bold.affine),
        t1w.get_fdata(dtype="f4"),
        Grid(t1w.shape, t1w.affine),
    )
    assert levels(found) == {"warning"}


@pytest.mark.parametrize("noise", [0, 1])
def test_registration_to_an_image_without_a_head_gives_no_matrix(noise):
    other = np.random.default_rng(0).normal(0, noise, GRID.shape)
    found = register(head(points_mm()), GRID, other, GRID)
    assert found.matrix is None
    assert levels(found) == {"warning"}
