import csv
from dataclasses import replace

import numpy as np
import pytest

from bids_eegfmri.common.errors import BadDataError, UsageError
from bids_eegfmri.common.scans import BoldTiming
from tests.gradient.model import Run, eeg_channels, make_run, series


def bold(n_volumes, tr_s=2.0, name="bold", **fields):
    return BoldTiming(name, tr_s, n_volumes, **fields)


def warnings(result):
    return [notice.text for notice in result.record.notices if notice.level != "info"]


def joined(*runs):
    data, truth = (np.hstack([getattr(run, name) for run in runs]) for name in ("data", "truth"))
    starts = np.cumsum([0] + [run.data.shape[1] / run.sfreq for run in runs])
    onsets_s = np.hstack([run.onsets_s + at for run, at in zip(runs, starts, strict=False)])
    return replace(runs[0], data=data, truth=truth, onsets_s=onsets_s)


def quiet(duration_s, sfreq=250.0):
    data = np.random.default_rng(0).normal(0, 5, (2, int(duration_s * sfreq))).astype(np.float32)
    return Run(data, data, data, sfreq, np.empty(0), np.empty(0), eeg_channels(2))


@pytest.fixture(scope="module")
def run():
    return make_run(20)


@pytest.mark.parametrize(
    "model",
    [
        {"sfreq": 5000.0, "drift_ppm": 40, "low_pass": (250, 5), "steps": [(15, 0.05)]},
        {"sfreq": 5000.0, "jitter_s": 1e-4, "low_pass": (250, 5)},
        {"drift_ppm": -60, "tr_s": 2.16, "n_slices": 36},
        {"drift_ppm": 150, "low_pass": (300, 4), "n_volumes": 40},
        {"sfreq": 500.0, "drift_ppm": 25, "low_pass": (200, 8)},
        {"tr_s": 0.8, "n_slices": 12, "pause_s": 0.011},
        {"tr_s": 6.0, "pause_s": 4.2, "n_volumes": 6},
        {"pause_s": 2 / 31},
        {"pause_s": 0.0005},
        {"n_volumes": 4},
    ],
    ids=str,
)
def test_onsets_from_the_signal_alone_are_exact(model):
    run = make_run(**{"n_volumes": 14, "n_channels": 6} | model)
    timing = run.timing()
    error = (timing.onsets_s - run.onsets_s) * run.sfreq
    assert np.abs(error - error.mean()).max() < 0.005
    assert abs(error.mean() / run.sfreq) < 0.005
    assert timing.slice_hz == pytest.approx(1 / np.diff(run.slices_s)[0], rel=1e-3)
    assert timing.scans[0].n_slices == model.get("n_slices", 30)
    assert timing.has_artifact and set(timing.source) == {"signal"} and not warnings(timing)


def test_missing_doubled_and_jittered_markers_are_repaired(run):
    times = run.onsets_s + np.random.default_rng(1).uniform(-0.004, 0.004, 20)
    times = np.sort([*np.delete(times, [5, 6, 11]), times[3] + 0.01, times[14] + 0.9])
    timing = run.timing([series("R128", times)], [bold(20)])
    np.testing.assert_allclose(np.diff(timing.onsets_s), 2, atol=1e-5)
    np.testing.assert_allclose(timing.matches[0].onsets_s, run.onsets_s, atol=0.002)
    assert [row for row, source in enumerate(timing.source) if source == "signal"] == [5, 6, 11]
    metrics = timing.record.metrics
    assert (metrics["markers_missing"], metrics["markers_extra"]) == (3, 2)
    assert 1 < metrics["marker_jitter_ms"] < 4


def test_the_marker_is_chosen_by_the_signal_whatever_its_name(run):
    decoys = [
        series("clock", np.arange(0.6, 46, 2)),
        series("stimulus", run.onsets_s[3:] + 0.7),
        series("every other", run.onsets_s[::2]),
        series("response", np.random.default_rng(0).uniform(0, 46, 40)),
    ]
    timing = run.timing([*decoys, run.markers("7", slice(3, None))], [bold(17)])
    assert timing.marker.label == "7"
    assert timing.volume.tolist() == [-1] * 3 + list(range(17))
    assert timing.bold_name == [None] * 3 + ["bold"] * 17
    assert run.timing(decoys[::3]).marker is None


def test_a_named_marker(run):
    markers = [run.markers("Response/R128"), run.markers("Tr/T  1", slice(2, None))]
    assert run.timing(markers, volume_marker="t 1").marker.label == "Tr/T  1"
    with pytest.raises(UsageError, match="Response/R128"):
        run.timing(markers, volume_marker="V1")
    timing = run.timing([series("x", [1, 8.1, 9, 20])], volume_marker="x")
    assert len(timing.onsets_s) == 20 and "does not recur" in warnings(timing)[0]


@pytest.mark.parametrize("pause_s", [0.04, 0])
@pytest.mark.parametrize("corrected", [False, True])
def test_slice_markers(pause_s, corrected):
    run = make_run(12, n_channels=4, pause_s=pause_s)
    run = replace(run, data=run.truth) if corrected else run
    times = np.delete(np.round(run.slices_s[60:], 3), [17, 90])
    timing = run.timing([series("S 9", times)], [bold(10)])
    np.testing.assert_allclose(timing.matches[0].onsets_s, run.onsets_s[2:], atol=0.001)


@pytest.mark.parametrize(
    ("rows", "n_volumes", "settings", "first", "doubtful"),
    [
        (slice(3, None), 17, {}, 3, False),
        (slice(3, None), 15, {}, 3, False),  # two volumes too many, at the end
        (slice(3, -1), 17, {}, 3, False),  # the last marker is missing
        (slice(0, None), 21, {}, 0, False),
        (slice(4, None), 17, {}, 3, True),  # the first marker is missing
        (slice(0, 0), 16, {}, 4, False),
        (slice(0, None), 16, {"dummy_scans": 4}, 4, False),
        (slice(0, 0), 16, {"dummy_scans": 2}, 2, False),
        (slice(0, None), 16, {}, None, True),
        (slice(0, 0), 25, {}, None, True),
        (slice(0, 0), 3, {}, None, True),
    ],
)
def test_volume_zero(run, rows, n_volumes, settings, first, doubtful):
    timing = run.timing([run.markers(rows=rows)], [bold(n_volumes)], **settings)
    match = timing.matches[0]
    assert bool(warnings(timing)) == doubtful
    if first is None:
        assert match.onsets_s is None and (timing.volume == -1).all()
        assert f"{n_volumes} volumes" in match.problem and "20 complete" in match.problem
    else:
        assert len(match.onsets_s) == n_volumes and timing.volume[first] == 0
        assert match.onsets_s[0] == pytest.approx(run.onsets_s[first], abs=0.005)


def test_discarded_volumes_of_the_sidecar(run):
    timing = run.timing([run.markers()], [bold(16, discarded_volumes=4)])
    assert timing.volume[4] == 0


def test_an_aborted_volume_is_not_in_the_series():
    run = make_run(12, aborted_slices=13)
    timing = run.timing(bolds=[bold(10)])
    assert timing.volume.tolist() == [-1, -1, *range(10), -1]
    assert timing.durations_s[-1] == pytest.approx(13 * 1.96 / 30, abs=0.02)


@pytest.mark.parametrize("pause_s", [0.04, 0])
@pytest.mark.parametrize("marked", [False, True])
def test_scanning_from_the_first_sample_to_the_last(pause_s, marked):
    run = make_run(10, lead_s=0, tail_s=0, pause_s=pause_s)
    timing = run.timing([run.markers()] * marked, [bold(10)])
    np.testing.assert_allclose(timing.matches[0].onsets_s, run.onsets_s, atol=0.005)


def test_a_recording_that_starts_during_the_scan_is_counted_from_its_end():
    run = make_run(14, lead_s=-4.7)
    timing = run.timing([run.markers(rows=slice(3, None))], [bold(14)])
    onsets_s = timing.matches[0].onsets_s
    assert np.isnan(onsets_s[:3]).all() and warnings(timing)
    np.testing.assert_allclose(onsets_s[3:], run.onsets_s[3:], atol=0.002)


def test_a_scan_whose_end_is_not_recorded_cannot_be_matched_without_markers():
    timing = make_run(14, tail_s=-4.7).timing(bolds=[bold(10)])
    assert timing.matches[0].onsets_s is None


def test_several_scans_in_one_file():
    both = joined(make_run(9), make_run(16, tr_s=1.2, n_slices=17), make_run(9, seed=1))
    timing = both.timing(bolds=[bold(8, name="a"), bold(14, 1.2, "b"), bold(8, name="c")])
    np.testing.assert_allclose(timing.onsets_s, both.onsets_s, atol=0.005)
    firsts = [match.onsets_s[0] for match in timing.matches]
    np.testing.assert_allclose(firsts, both.onsets_s[[1, 11, 26]], atol=0.005)
    assert "more than one" in both.timing(bolds=[bold(8)]).matches[0].problem
    assert np.median(np.abs(both.error(both.clean(timing)))) < 2


def test_a_pause_in_the_recording_is_cleaned_and_the_rest_counted_from_the_end(run):
    kept = np.r_[:20_500, 24_123 : run.data.shape[1]]
    paused = replace(run, data=run.data[:, kept], truth=run.truth[:, kept])
    timing = paused.timing(bolds=[bold(20)], breaks_s=[20.5])
    onsets_s = timing.matches[0].onsets_s
    assert len(timing.scans) == 2 and np.isnan(onsets_s[:11]).all() and warnings(timing)
    np.testing.assert_allclose(onsets_s[11:], run.onsets_s[11:] - 3.623, atol=0.005)
    assert paused.error_uv(paused.clean(timing)) < 5


def test_volumes_after_a_pause_are_not_taken_for_the_series(run):
    kept = np.r_[:12_500, 16_123 : run.data.shape[1]]
    paused = replace(run, data=run.data[:, kept])
    match = paused.timing(bolds=[bold(13)], breaks_s=[12.5]).matches[0]
    assert match.onsets_s is None or match.onsets_s[0] == pytest.approx(17.3 - 3.623, abs=0.005)


@pytest.mark.parametrize("tr_s", [1.0, 1.96, 2.0 + 1.96 / 30, 2.2, 4.0])
def test_a_wrong_tr(run, tr_s):
    with pytest.raises(BadDataError, match="recurs every 2 s"):
        run.timing(repetition_time=tr_s)
    timing = run.timing(bolds=[bold(20, tr_s)])
    assert timing.tr_s == pytest.approx(2) and "RepetitionTime" in timing.matches[0].problem


def test_the_given_tr_overrides_a_wrong_sidecar(run):
    timing = run.timing(bolds=[bold(20, 2.2)], repetition_time=2.0)
    assert timing.volume.tolist() == list(range(20)) and "2.2 s" in warnings(timing)[0]


def test_markers_time_the_volumes_after_an_online_correction_takes_over(run):
    data = np.hstack([run.data[:, :17_290], run.truth[:, 17_290:]])
    partly = replace(run, data=data)
    timing = partly.timing([run.markers()], [bold(20)])
    np.testing.assert_allclose(timing.matches[0].onsets_s, run.onsets_s, atol=0.002)
    assert not partly.error(partly.clean(timing))[:, 6000:].round().any()


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_scan_begins_at_its_first_slice(seed):
    run = make_run(8, n_channels=3, tr_s=1.77, n_slices=6, pause_s=1.5, seed=seed)
    np.testing.assert_allclose(run.timing().onsets_s, run.onsets_s, atol=0.005)


def test_one_slice_per_volume():
    run = make_run(10, tr_s=0.966, n_slices=1, pause_s=0.9)
    np.testing.assert_allclose(run.timing().onsets_s, run.onsets_s, atol=0.005)


def test_volumes_at_irregular_times_do_not_pass_for_corrected():
    run = make_run(14, tr_s=3.0, pause_s=1.5, jitter_s=0.2)
    timing = run.timing([run.markers()])
    assert "severe" in [
        n.level for step in (timing, run.clean(timing)) for n in step.record.notices
    ]


def test_without_a_pause_the_tr_must_be_told():
    run = make_run(10, pause_s=0, tr_s=1.95)
    assert "--repetition-time" in warnings(run.timing())[0]
    np.testing.assert_allclose(run.timing(repetition_time=1.95).onsets_s, run.onsets_s, atol=0.005)


def test_corrected_eeg_is_timed_by_its_markers(run):
    corrected = replace(run, data=run.truth + 0.003 * (run.data - run.truth))
    timing = corrected.timing([run.markers("x", np.delete(np.arange(20), 7))], [bold(20)])
    assert not timing.has_artifact and timing.source[7] == "interpolated" and not warnings(timing)
    np.testing.assert_allclose(timing.matches[0].onsets_s, run.onsets_s, atol=0.002)
    result = corrected.clean(timing, out_sfreq=run.sfreq)
    np.testing.assert_array_equal(result.signal.data, corrected.data)


@pytest.mark.parametrize("lines_hz", [(), (50, 150, 250), (60, 180), (42.0, 48.5, 96.0)])
def test_hum_and_regular_stimuli_outside_the_scanner_are_no_scan(run, lines_hz):
    t = np.arange(run.data.shape[1]) / run.sfreq
    hum = sum(300 / 2**k * np.sin(2 * np.pi * hz * t) for k, hz in enumerate(lines_hz))
    hum = hum / 2 if 42 in lines_hz else hum
    timing = replace(run, data=run.truth + hum).timing([run.markers("S  1")])
    assert not timing.has_artifact and len(timing.onsets_s) == 0 and timing.tr_s is None


def test_interference_that_does_not_repeat_is_reported(run):
    noise = np.random.default_rng(0).normal(0, 800, run.data.shape)
    timing = replace(run, data=run.truth + noise).timing()
    assert [notice.level for notice in timing.record.notices][-1] == "severe"


@pytest.mark.parametrize(
    ("name", "n_volumes", "label", "first_s"),
    [
        ("ds002725/**/eeg/*classicalMusic", 930, "10", 30.675),
        ("ds002725/**/eeg/*genMusic01", 341, "10", 56.005),
        ("ds002725/**/eeg/*washout", 34, "10", 20.748),
        ("ds005795/**/eeg/*learning", 816, "Scan Start", 0),
        ("ds007216/sub-001/**/eeg/*Sampling_run-001", 293, "Tr/T  1", 17.3182),
        ("ds007216/sub-013/**/eeg/*run-003", 262, "Tr/T  1", 51.4066),
        ("ds007216/sub-023/**/eeg/*run-001", 300, None, None),
    ],
)
def test_real_marker_tables(real_data, name, n_volumes, label, first_s):
    path = next((real_data / "bids_metadata").glob(f"{name}_events.tsv"))
    with path.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    column = "value" if "ds005795" in name else "trial_type"
    markers = [
        series(value, [float(row["onset"]) for row in rows if row[column] == value])
        for value in sorted({row[column] for row in rows})
    ]
    timing = quiet(float(rows[-1]["onset"]) + 1.5, 100.0).timing(markers, [bold(n_volumes)])
    assert (timing.marker and timing.marker.label) == label
    if label:
        assert timing.matches[0].onsets_s[0] == pytest.approx(first_s, abs=0.002)
