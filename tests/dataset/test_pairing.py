import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_eegfmri.common.events import MarkerSeries
from bids_eegfmri.common.scans import BoldTiming
from bids_eegfmri.dataset.pairing import Candidate, pair
from bids_eegfmri.dataset.sidecars import split_name
from bids_eegfmri.dataset.trains import Train, find_trains

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def eeg(stem, span=None):
    return Candidate(f"{stem}_eeg", split_name(f"{stem}_eeg")[0], span)


def bold(stem, count=100, span=None):
    return Candidate(stem, split_name(f"{stem}_bold")[0], span, BoldTiming(stem, 2.0, count))


def paired(eegs, bolds, counts=None, forced=()):
    """The scans of each recording; ``counts`` has each recording's marker trains."""
    trains = {
        one.name: [Train(1000.0 * index, count, 2.0) for index, count in enumerate(own)]
        for one, own in zip(eegs, counts or [[]] * len(eegs), strict=True)
    }
    return list(pair(eegs, bolds, trains.__getitem__, forced).scans.values())


@pytest.mark.parametrize(
    ("eegs", "bolds", "expected"),
    [
        (["task-a_run-01"], ["task-a_run-1", "task-a_run-2"], [[0]]),
        (["task-a_acq-amp"], ["task-a_acq-mb3_dir-AP"], [[0]]),
        (["task-Rest"], ["task-rest_run-1"], [[0]]),
        (["task-a_acq-outside", "task-a"], ["task-a"], [[], [0]]),
        (["task-a_acq-outside", "task-a_acq-inside"], ["task-a"], [[], []]),
        (["task-a"], ["task-a_dir-AP", "task-a_dir-PA"], [[]]),
        (["task-a_run-1"], ["task-a_run-2"], [[]]),
        (["task-a"], ["task-b"], [[]]),
        (["task-a"], ["task-a_run-10", "task-a_run-2"], [[1, 0]]),
    ],
)
def test_by_names(eegs, bolds, expected):
    found = paired([eeg(stem) for stem in eegs], [bold(stem) for stem in bolds])
    assert found == [[bolds[index] for index in own] for own in expected]


def test_times_put_several_scans_into_one_recording_in_order():
    scans = [
        bold("task-a", 9, (500, 700)),
        bold("task-b", 9, (50, 250)),
        bold("task-c", 9, (990, 1190)),
    ]
    assert paired([eeg("task-a", (0, 800))], scans) == [["task-b", "task-a"]]


def test_anonymised_times_pair_nothing():
    scans = [bold("task-a", span=(5, 205)), bold("task-b", span=(5, 205))]
    assert paired([eeg("task-x", (5, 300))], scans) == [[]]


def test_times_that_contradict_the_names_are_reported():
    eegs = [eeg("task-a_run-1", (0, 300)), eeg("task-a_run-2", (400, 700))]
    scans = [bold("task-a_run-1", span=(450, 650)), bold("task-a_run-2", span=(50, 250))]
    assert pair(eegs, scans, lambda name: []).contradicted["task-a_run-1"] == "task-a_run-2_eeg"


@pytest.mark.parametrize(
    ("counts", "volumes", "expected"),
    [
        ([[200], [101]], [100, 200], [[1], [0]]),
        ([[104], [108]], [100, 104], [[0], [1]]),
        ([[100], [100]], [100, 100], [[], []]),
        ([[100]], [100, 100, 97], [[]]),
        ([[103]], [100, 101], [[]]),
        ([[150]], [100], [[]]),
        ([[200, 100], []], [100, 200], [[1, 0], []]),
    ],
)
def test_by_counts(counts, volumes, expected):
    eegs = [eeg(f"task-x{index}") for index in range(len(counts))]
    scans = [bold(f"task-y{index}", count) for index, count in enumerate(volumes)]
    assert paired(eegs, scans, counts) == [[f"task-y{i}" for i in own] for own in expected]


def test_related_names_decide_between_equal_counts():
    eegs = [eeg(f"task-{task}_run-1") for task in ("ECOFF", "ECON", "EOON")]
    scans = [bold("task-EO_run-1"), bold("task-EC_run-1")]
    assert paired(eegs, scans, [[], [100], [100]]) == [[], ["task-EC_run-1"], ["task-EO_run-1"]]


def test_equally_long_runs_that_each_lost_their_partner_stay_apart():
    eegs, scans = (
        [eeg("task-a_run-1"), eeg("task-a_run-3")],
        [bold("task-a_run-2"), bold("task-a_run-3")],
    )
    assert paired(eegs, scans, [[100], [100]]) == [[], ["task-a_run-3"]]


def test_a_second_train_adds_a_scan_to_a_paired_recording():
    scans = [bold("task-a", 100), bold("task-b", 200)]
    assert paired([eeg("task-a")], scans, [[200, 100]]) == [["task-b", "task-a"]]
    assert paired([eeg("task-a")], scans, [[200]]) == [["task-a"]]


def test_forced_pairs_win():
    eegs, scans = [eeg("task-a"), eeg("task-b")], [bold("task-a"), bold("task-b")]
    assert paired(eegs, scans, forced=[("task-a_eeg", "task-b")]) == [["task-b"], []]
    assert paired(eegs, scans, forced=[("task-a_eeg", None)]) == [[], ["task-b"]]


stems = st.builds(
    "task-{}{}{}".format,
    st.sampled_from(["a", "aon", "b"]),
    st.sampled_from(["", "_acq-x", "_acq-y"]),
    st.sampled_from(["", "_run-1", "_run-2"]),
)
spans = st.none() | st.builds(
    lambda a, b: (a * 99, (a + b) * 99), st.integers(0, 8), st.integers(1, 4)
)
counts = st.sampled_from([100, 101, 104, 200])


@st.composite
def sessions(draw):
    eegs = [eeg(stem, draw(spans)) for stem in draw(st.lists(stems, max_size=4, unique=True))]
    scans = [
        bold(s, draw(counts), draw(spans)) for s in draw(st.lists(stems, max_size=4, unique=True))
    ]
    return eegs, scans, [draw(st.lists(counts, max_size=2)) for _ in eegs]


@quick
@given(sessions())
def test_pairs_are_exclusive_and_do_not_depend_on_order(session):
    eegs, scans, trains = session
    found = paired(eegs, scans, trains)
    assert found == paired(eegs[::-1], scans[::-1], trains[::-1])[::-1]
    used = [name for own in found for name in own]
    assert len(used) == len(set(used))
    for one, own in zip(eegs, found, strict=True):
        assert all(scan.name in own for scan in scans if scan.entities == one.entities)


@quick
@given(sessions())
def test_scans_that_cannot_be_told_apart_are_never_paired(session):
    eegs, scans, trains = session
    twins = [
        Candidate(
            f"{scan.name}_dir-{side}", scan.entities | {"dir": side}, scan.span_s, scan.timing
        )
        for scan in scans
        for side in ("AP", "PA")
    ]
    assert not any(paired(eegs, twins, trains))


@quick
@given(st.integers(20, 60), st.sets(st.integers(3, 15), max_size=2), st.sampled_from([1, 30]))
def test_volumes_are_counted_despite_lost_and_stray_markers(count, lost, per_volume):
    grid = 5 + np.add.outer(np.arange(count) * 2.0, np.arange(per_volume) * 0.065).ravel()
    onsets = np.append(0.7, np.delete(grid, [2 * (index // 2) for index in lost]))
    markers = [MarkerSeries("R128", origin, onsets) for origin in ("annotations", "events.tsv")]
    timing = BoldTiming("scan", 2.0, count, tuple(np.arange(30) * 0.065))
    assert find_trains(markers, [timing]) == [Train(5.0, count, 2.0)]
