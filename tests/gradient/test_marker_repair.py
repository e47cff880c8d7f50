import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_eegfmri.gradient.markers import own_period, repair, volumes_of_slices

seeded = settings(max_examples=120, derandomize=True, deadline=None, database=None)


@seeded
@given(
    tr_s=st.floats(0.4, 10),
    n=st.integers(20, 300),
    jitter_s=st.floats(0, 0.008),
    lost=st.floats(0, 0.15),
    doubled=st.floats(0, 1),
    n_stray=st.integers(0, 3),
    seed=st.integers(0, 99),
)
def test_a_damaged_train_is_restored(tr_s, n, jitter_s, lost, doubled, n_stray, seed):
    rng = np.random.default_rng(seed)
    truth = 7 + tr_s * np.arange(n)
    present = np.ones(n, dtype=bool)
    present[rng.choice(np.arange(1, n - 1), int(lost * n), replace=False)] = False
    times = (truth + rng.uniform(-jitter_s, jitter_s, n))[present]
    copies = times[rng.random(len(times)) < doubled] + rng.uniform(0, 0.015)
    strays = rng.choice(truth, n_stray) + tr_s * rng.uniform(0.2, 0.8, n_stray)
    times = np.sort(np.concatenate([times, copies, strays]))
    (train,) = repair(times, own_period(times))
    np.testing.assert_allclose(train.onsets_s, truth, atol=jitter_s + 1e-9)
    np.testing.assert_array_equal(train.marked, present)


@seeded
@given(times=st.lists(st.floats(0, 600), max_size=60), tr_s=st.floats(0.1, 10))
def test_any_markers_give_ordered_trains_that_do_not_overlap(times, tr_s):
    times = np.sort(times)
    own_period(times)
    trains = repair(times, tr_s)
    onsets_s = np.concatenate([[-1.0], *(train.onsets_s for train in trains)])
    assert np.all(np.diff(onsets_s) > -0.1)
    assert sum(train.marked.sum() for train in trains) <= len(times)


@seeded
@given(seed=st.integers(0, 99), n=st.integers(15, 200))
def test_random_events_have_no_period(seed, n):
    assert own_period(np.cumsum(np.random.default_rng(seed).uniform(0.5, 4, n))) is None


@seeded
@given(
    n_slices=st.integers(8, 40),
    slice_s=st.floats(0.04, 0.1),
    pause_s=st.floats(0.006, 2),
    skipped=st.integers(0, 7),
)
def test_slice_markers_show_their_volumes_by_the_pause(n_slices, slice_s, pause_s, skipped):
    truth = 3 + (n_slices * slice_s + pause_s) * np.arange(10)
    times = np.round((truth[:, None] + slice_s * np.arange(n_slices)).ravel(), 3)
    found = volumes_of_slices(times[skipped:], None)
    np.testing.assert_allclose(found, truth[bool(skipped) :], atol=0.001)
