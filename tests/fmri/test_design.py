import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor

from bids_eegfmri.common.events import Event, Spike
from bids_eegfmri.common.records import StepRecord
from bids_eegfmri.glm import ScanClock, first_level, make_conditions
from bids_eegfmri.glm.conditions import bids_labels
from bids_eegfmri.settings.fmri import GlmSettings
from tests.fmri.phantom import EEG_LEAD_S, TR_S, event_times, hrf, spikes_at

ONSETS_S = EEG_LEAD_S + TR_S * np.arange(80)


def build(spikes, *, onsets_s=ONSETS_S, power=None, spans=(), confounds=None, **options):
    settings, record = GlmSettings(**options), StepRecord("glm", "")
    clock, confounds = ScanClock(onsets_s, TR_S), confounds or {}
    kept = first_level.choose_volumes(
        clock, spans, confounds, np.zeros(len(onsets_s), bool), settings, record
    )
    conditions = make_conditions(spikes, power or {}, clock, spans)
    design = first_level.design_run(conditions, clock, 0.7, confounds, kept, settings, record)
    usable = design and first_level.usable_lags(design, settings, record)
    return design, usable, " ".join(n.text for n in record.notices if n.level == "warning")


@pytest.mark.parametrize("lag_s", [-9, 0, 6])
def test_a_positive_lag_is_later_and_volumes_are_sampled_at_their_reference_time(lag_s):
    events_s = np.array([-4.0, 40.3, 163.0])
    column = build(spikes_at(events_s))[0].eeg_columns[f"spike_lag{lag_s}"]
    times_s = TR_S * np.arange(80) + 0.7
    np.testing.assert_allclose(column, hrf(times_s[:, None] - events_s - lag_s).sum(1), atol=0.012)


def test_durations_agree_with_nilearn():
    events_s, durations_s = event_times(0, 6), [0.5, 8, 1, 3, 20, 2]
    spikes = [
        Spike(EEG_LEAD_S + t, d, "run", "marked")
        for t, d in zip(events_s, durations_s, strict=True)
    ]
    theirs = compute_regressor(
        (events_s, durations_s, np.ones(6)), "spm", TR_S * np.arange(80) + 0.7
    )
    assert np.corrcoef(build(spikes)[0].eeg_columns["run_lag0"], theirs[0][:, 0])[0, 1] > 0.999


def test_a_brief_duration_weighs_as_much_as_none():
    peaks = [
        build([Spike(80, duration_s, "spike", "marked")])[0].eeg_columns["spike_lag0"].max()
        for duration_s in (0, 0.002, 0.07, 0.2)
    ]
    np.testing.assert_allclose(peaks, peaks[0], rtol=0.02)


def test_clock_drift_and_a_pause_in_the_eeg_do_not_shift_events():
    onsets_s = 10 + 1.001 * TR_S * np.arange(1000)
    onsets_s[400:450] = np.nan
    onsets_s[450:] -= 97
    scan_s = ScanClock(onsets_s, TR_S).scan_time(onsets_s[[0, 399, 450, 999]] + [-6, 1.9, -0.5, 1])
    np.testing.assert_allclose(scan_s, [-6, 799.9, 899.5, 1999], atol=0.01)


def test_volumes_are_censored_for_coverage_bad_spans_and_movement():
    onsets_s = np.where(np.arange(80) < 70, ONSETS_S, np.nan)
    spans = [Event(ONSETS_S[10], 2 * TR_S, "BAD_x"), Event(ONSETS_S[20] + 1.9, 0.2, "BAD_x")]
    spans += [Event(0, 5, "BAD_before_the_scan"), Event(ONSETS_S[30] + 1, 0, "BAD_instant")]
    fd_mm = np.r_[np.nan, np.where(np.arange(1, 80) == 40, 0.8, 0.1)]
    options = {"onsets_s": onsets_s, "spans": spans, "confounds": {"framewise_displacement": fd_mm}}
    design = build(spikes_at(event_times(0)), **options)[0]
    assert np.flatnonzero(~design.kept).tolist() == [10, 11, 20, 21, 30, 40, 41, *range(70, 80)]
    assert np.flatnonzero(design.table()["censored_0040"]).tolist() == [40]
    assert build(spikes_at(event_times(0)), censor_fd=None, **options)[0].kept[40]


def test_drifts_keep_their_cutoff_where_the_eeg_covers_part_of_the_scan():
    onsets_s = np.r_[ONSETS_S, np.full(400, np.nan)]
    part, _, warnings = build(spikes_at(event_times(0)), onsets_s=onsets_s)
    assert list(part.nuisance) == ["drift_1", "drift_2", "constant"]
    assert "400 not covered" in warnings


def test_labels_are_safe_and_distinct_even_without_letter_case():
    names = ["spike-wave", "spikewave", "Spike Wave", "spikewave2", "../é", "棘波", "!"]
    labels = bids_labels(names)
    assert (labels[1], labels[3], labels[4]) == ("spikewave", "spikewave2", "e")
    assert all(label.isascii() and label.isalnum() for label in labels)
    assert len({label.lower() for label in labels}) == len(names)
    assert bids_labels(names[::-1]) == labels[::-1]


def test_each_type_is_a_regressor_whatever_its_letter_case():
    spikes = spikes_at(event_times(0), "IED") + spikes_at([5], "ied")
    design, usable, warnings = build(spikes + spikes_at(event_times(1), "sharp wave"))
    assert (list(usable), warnings) == (["IED", "sharpwave"], "")
    assert design.terms["IED"][0].covariates == ("sharpwave_lag-9",)


def test_events_outside_the_scan_do_not_count():
    _, usable, warnings = build(spikes_at([-500, -30, 20, 60, 170, 900]))
    assert "Too few events of type 'spike' for a map: 2" in warnings
    assert build(spikes_at([900] * 9))[1] == {}


@pytest.mark.parametrize("case", ["twins", "constant", "motion"])
def test_collinear_designs_are_refused(case):
    spikes, confounds = spikes_at(event_times(0)), {}
    if case == "twins":
        spikes += spikes_at(event_times(0) + 0.05, "wave")
    elif case == "constant":
        spikes = spikes_at(np.arange(-60, 190, 1.0))
    else:
        confounds = {"trans_x": build(spikes)[0].eeg_columns["spike_lag3"] * 0.01}
    _, usable, warnings = build(spikes, confounds=confounds)
    assert "collinear" in warnings
    if case == "motion":
        assert np.flatnonzero(~usable["spike"]).tolist() == [4]
    else:
        assert usable == {}


def test_too_few_volumes_give_no_design():
    design, _, warnings = build(spikes_at(event_times(0)), spans=[Event(60, 999, "BAD_x")])
    assert design is None
    assert "too few" in warnings


def test_fir_bins_count_the_events_of_their_delay():
    design = build(spikes_at([40.0]), hrf_basis="fir")[0]
    assert np.flatnonzero(design.eeg_columns["spike_lag0"] > 0.5).tolist() == [22]
    assert np.flatnonzero(design.eeg_columns["spike_lag3"] > 0.5).tolist() == [23, 24]
    assert len(design.terms["spike"][0].covariates) == 6


def test_band_power_ignores_bad_spans_and_the_time_outside_the_scan():
    times_s = np.arange(0, 220, 0.25)
    values = 1e-10 * (5 + np.sin(times_s / 5))
    spoilt = np.where((times_s < 30) | ((times_s > 100) & (times_s < 104)), 1.0, values)
    spoilt[500] = values[500] = np.nan
    a, b = (
        build([], power={"alpha": (times_s, v)}, spans=[Event(100, 4, "BAD_x")])[0]
        for v in (values, spoilt)
    )
    np.testing.assert_allclose(a.eeg_columns["alpha_lag0"], b.eeg_columns["alpha_lag0"])
    assert 1 < a.eeg_columns["alpha_lag0"].max() < 2
    assert build([], power={"alpha": (times_s, 0 * times_s + 3)})[1] == {}
