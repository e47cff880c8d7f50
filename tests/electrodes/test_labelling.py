import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_eegfmri.common.errors import BadDataError, UsageError
from bids_eegfmri.electrodes import custom_templates, montage_templates, standard_templates
from bids_eegfmri.electrodes.rays import ray_grid, unit
from bids_eegfmri.electrodes.search import Targets
from bids_eegfmri.electrodes.verdict import SURE_MARGIN, beyond_doubt, judge
from tests.electrodes.scenes import CAP_32


def worn(montage, names=None, lowest=-1.0, highest=1.0, lost=0.15):
    """The names and directions of a cap that is turned, stretched and incomplete."""
    template = montage_templates(montage, names)[0]
    rng = np.random.default_rng(3)
    points = template.directions * [0.95, 1.06, 1] + [0, 0.05, 0.1]
    points = unit(points + rng.normal(0, 0.012, points.shape))
    points = Rotation.from_rotvec([12, -5, 9], degrees=True).apply(points)
    seen = (rng.random(len(points)) > lost) & (points[:, 2] > lowest) & (points[:, 2] < highest)
    rows = np.flatnonzero(seen & template.recorded)
    return [template.channels[row] for row in rows], points[rows]


def verdict_on(points, templates, lowest=-1.0):
    targets = Targets(points, np.full(len(points), 0.7), np.ones(len(points), bool))
    return judge(templates, targets, lambda d: (d[:, 2] > lowest).astype(float)), targets


@pytest.mark.parametrize(
    ("montage", "names", "highest"),
    [("easycap-M1", CAP_32, 1), ("GSN-HydroCel-32", None, 1), ("GSN-HydroCel-256", None, 0.8)],
)
def test_every_electrode_gets_its_own_name(montage, names, highest):
    truth, points = worn(montage, names, highest=highest)
    channels = [c for c in montage_templates(montage, names)[0].channels if c]
    verdict, targets = verdict_on(points, standard_templates(channels))
    assert verdict.fault is None and verdict.margin > SURE_MARGIN
    assert verdict.best.named == {name: index for index, name in enumerate(truth)}
    assert beyond_doubt(verdict.best, targets).mean() > 0.95


def test_few_channels_of_a_dense_cap():
    truth, points = worn("easycap-M1")
    verdict, _ = verdict_on(points, standard_templates(CAP_32))
    assert verdict.fault is None
    assert verdict.best.named == {n: i for i, n in enumerate(truth) if n in CAP_32}


def test_a_regular_grid_is_ambiguous_without_its_edges():
    row, column = np.radians(np.mgrid[-90:91:18, -54:55:18]).reshape(2, -1)
    points = np.c_[np.sin(column), np.cos(column) * np.sin(row), np.cos(column) * np.cos(row)]
    cap = {f"X{index}": point for index, point in enumerate(points)}
    templates = custom_templates("grid", cap, list(cap))
    assert verdict_on(points, templates)[0].margin > SURE_MARGIN
    assert verdict_on(points[points[:, 2] > 0.5], templates, lowest=0.5)[0].margin < SURE_MARGIN


@pytest.mark.parametrize(
    ("cap", "template"),
    [("GSN-HydroCel-128", "easycap-M1"), ("GSN-HydroCel-64_1.0", "GSN-HydroCel-128")],
)
def test_another_cap_is_a_poor_fit(cap, template):
    assert verdict_on(worn(cap)[1], montage_templates(template, None))[0].fault


def test_a_stray_object_beside_a_lost_electrode_is_not_detected():
    truth, points = worn("GSN-HydroCel-64_1.0", lost=0)
    index = truth.index("E34")
    points[index] = unit(points[index] + [0.11, 0, 0])
    verdict, targets = verdict_on(points, montage_templates("GSN-HydroCel-64_1.0", None))
    best = verdict.best
    assert set(best.match[best.rows][beyond_doubt(best, targets)]) == set(range(64)) - {index}


@pytest.mark.parametrize(
    ("channels", "sidecar", "expected"),
    [
        ([f"E{n}" for n in range(1, 130)], "", "GSN-HydroCel-129"),
        ([f"EEG {n:03}" for n in range(1, 65)], "EGI", "GSN-HydroCel-65_1.0"),
        ([f"E{n}" for n in range(1, 33)], "HydroCel GSN 256", "GSN-HydroCel-257"),
        ([f"EEG {name.upper()}-REF" for name in (*CAP_32[:12], "T3")], "", "colin27_1005"),
        ([str(n) for n in range(1, 65)], "Brain Products", None),
    ],
)
def test_the_cap_follows_from_names_and_sidecar(channels, sidecar, expected):
    templates = standard_templates(channels, sidecar)
    assert (templates[0].name if templates else None) == expected
    for template in templates:
        assert [name for name in template.channels if name] == channels


def test_custom_positions_may_have_any_unit_origin_and_named_axes():
    standard = montage_templates("colin27_1020", CAP_32)[0]
    points = standard.directions[: len(CAP_32)]
    nose_first = 90 * points[:, [1, 0, 2]] * [1, -1, 1] + [5, 20, -40]
    custom = custom_templates("mine", dict(zip(CAP_32, nose_first, strict=True)), CAP_32)[0]
    assert np.abs(custom.directions - points).max() < 0.05


def test_unusable_templates_are_refused():
    with pytest.raises(UsageError, match="GSN-HydroCel-256"):
        montage_templates("GSN-Hydrocell-256", CAP_32)
    with pytest.raises(BadDataError, match="Only 1 of"):
        montage_templates("GSN-HydroCel-256", CAP_32)
    flat = {f"X{n}": np.array([n % 5, n // 5, 1.0]) for n in range(20)}
    with pytest.raises(BadDataError, match="flat"):
        custom_templates("mine", flat, list(flat))


@pytest.mark.parametrize("sigma", [0.1, 0.3])
def test_smoothing_has_the_width_asked_for_everywhere(sigma):
    grid = ray_grid(72)
    for axis in (0, 2):
        wave = 3 * grid.directions[:, axis] ** 2 - 1
        gain = grid.smooth(wave, sigma) @ wave / (wave @ wave)
        assert np.sqrt(-np.log(gain) / 3) == pytest.approx(sigma, rel=0.12)
