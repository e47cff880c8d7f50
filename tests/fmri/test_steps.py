import json
import pickle

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from bids_eegfmri.common.errors import BadDataError, MissingInputError
from bids_eegfmri.common.scans import VolumeMatch
from bids_eegfmri.dataset import fmriprep
from bids_eegfmri.dataset.model import Session
from bids_eegfmri.dataset.writing import prepare_output
from bids_eegfmri.settings.fmri import GlmSettings, MotionSettings
from bids_eegfmri.workflows import fmri_steps
from tests.fmri import phantom
from tests.fmri.phantom import FOCUS_MM, event_times, make_series, spikes_at, write_run

EVENTS_S = event_times(0)
SESSION = Session("01", None, (), (), ())
MNI = "MNI152NLin2009cAsym"


def fit(run, spikes, out, preprocessed=None, registration=None, **options):
    settings = GlmSettings(**options)
    return fmri_steps.fit_run(*run, spikes, {}, [], preprocessed, registration, settings, out)


def read(folder, pattern):
    (path,) = folder.rglob(pattern)
    if path.suffix == ".tsv":
        return pd.read_csv(path, sep="\t")
    return json.loads(path.read_text()) if path.suffix == ".json" else nib.load(path)


def files(folder):
    return {path for path in folder.rglob("*") if path.is_file()}


def said(step, level):
    return " ".join(notice.text for notice in step.record.notices if notice.level == level)


def distance_mm(clusters, point, columns=("x", "y", "z")):
    return np.linalg.norm(clusters.loc[0, list(columns)].to_numpy(float) - point)


def test_a_run_from_raw_series_to_maps_on_the_anatomy(tmp_path):
    raw, out = tmp_path / "raw", tmp_path / "out"
    series = make_series(EVENTS_S, lag_s=3)
    step = phantom.pose_matrix(np.array([1.5, 0, -1, 0, 0.02, 0]))
    series[..., 50:] = make_series(EVENTS_S, lag_s=3, pose=step)[..., 50:]
    run = write_run(raw, series)
    to_t1w = phantom.pose_matrix(np.array([8, -6, 5, 0.1, 0, -0.08]))
    preprocessed = fmri_steps.preprocess_bold(run[0], MotionSettings(), out)
    t1w = phantom.write_t1w(raw, to_t1w)
    registration = fmri_steps.register_bold(run[0], t1w, preprocessed, out)
    model = fit(run, spikes_at(EVENTS_S), out, preprocessed, registration)

    steps = pickle.loads(pickle.dumps((preprocessed, registration, model)))
    assert [said(step, "warning") for step in steps] == [""] * 3
    assert {path for step in steps for path in step.products} == files(out)
    assert sum(len(step.record.figures) for step in steps) == 4
    assert all(json.loads(path.read_text())["Sources"] for path in out.rglob("*.json"))
    corrected = read(out, "sub-01_task-rest_desc-preproc_bold.nii.gz")
    np.testing.assert_allclose(corrected.affine, phantom.GRID.affine, atol=1e-4)
    assert corrected.header.get_zooms()[3] == phantom.TR_S
    confounds = read(out, "sub-01_task-rest_desc-confounds_timeseries.tsv")
    assert confounds.trans_x[60] == pytest.approx(1.5, abs=0.1)
    assert confounds.motion_outlier00.argmax() == 50
    design = read(out, "sub-01_task-rest_desc-eeg_design.tsv")
    assert len(design) == 80
    assert {"spike_lag-9", "rot_z", "censored_0050"} <= set(design)

    clusters = read(out, "sub-01_task-rest_contrast-spike_clusters.tsv")
    assert list(clusters)[:6] == ["x", "y", "z", "peak_z", "lag", "size_mm3"]
    assert distance_mm(clusters, FOCUS_MM) < 4.5
    assert clusters.lag[0] == 3
    focus_t1w = nib.affines.apply_affine(to_t1w, FOCUS_MM)
    assert distance_mm(clusters, focus_t1w, ("x_t1w", "y_t1w", "z_t1w")) < 4.5
    assert model.record.tables[0].rows[0][:3] == tuple(clusters.iloc[0, :3])
    for space, focus in (("", FOCUS_MM), ("_space-T1w", focus_t1w)):
        name = f"sub-01_task-rest{space}_contrast-spike_stat-%s_statmap.nii.gz"
        z, lag, at_lag = (read(out, name % stat) for stat in ("z", "lag", "z_desc-lagp3"))
        voxel = tuple(np.rint(nib.affines.apply_affine(np.linalg.inv(z.affine), focus)).astype(int))
        assert z.dataobj[voxel] == at_lag.dataobj[voxel] > 0.85 * clusters.peak_z[0]
        assert lag.dataobj[voxel] == 3


def test_the_design_says_which_types_have_noise_components(tmp_path):
    out, series = tmp_path / "out", make_series()
    series *= 1 + 0.02 * phantom.hrf((np.arange(80)[:, None] + 0.5) * phantom.TR_S - EVENTS_S).sum(
        1
    )
    run = write_run(tmp_path, series)
    spikes = spikes_at(EVENTS_S, "general") + spikes_at(event_times(1))
    model = fit(run, spikes, out, lags=(0,))
    about = read(out, "*_design.json")
    assert [c["NoiseComponents"] for c in about["Conditions"].values()] == [0, 5]
    assert "noise components" in about["spike_lag0"]["Description"]
    assert "noise components" not in about["general_lag0"]["Description"]
    assert "noise_5" in read(out, "*_design.tsv")
    assert "'general' is modelled without noise components" in said(model, "info")
    assert "(5) were further confounds for spike," in model.record.description

    model = fit(run, spikes, out, lags=(0,), noise_components=0)
    assert "noise_1" not in read(out, "*_design.tsv")
    assert "components" not in model.record.description + said(model, "info")


def test_a_rerun_leaves_no_map_of_the_earlier_model_and_spares_other_runs(tmp_path):
    out, series = tmp_path / "out", make_series()
    run = write_run(tmp_path, series)
    other = write_run(tmp_path, series, "sub-01_task-rest_run-2")
    spared = set(fit(other, spikes_at(EVENTS_S), out, lags=(0,)).products)
    fit(run, spikes_at(EVENTS_S, "sharp wave"), out, lags=(-1.5, 0))
    assert read(out, "*rest_contrast-sharpwave_clusters.tsv").empty
    assert read(out, "*rest_contrast-sharpwave_stat-z_desc-lagm1d5_statmap.nii.gz").ndim == 3

    few = fit(run, spikes_at(EVENTS_S[:2]), out)
    assert "Too few events" in said(few, "warning")
    assert files(out) - spared == set(few.products)
    assert not any("contrast" in path.name for path in few.products)
    skipped = fit(run, [], out)
    assert (skipped.record.method, said(skipped, "warning")) == ("none", "")
    assert files(out) == spared


def test_an_ambiguous_match_is_refused_only_where_there_is_something_to_model(tmp_path):
    bold, eeg, _ = write_run(tmp_path, make_series(n_volumes=4))
    run = bold, eeg, VolumeMatch(bold.stem, None, "83 volumes for 80. Give --dummy-scans.")
    assert "skipped" in said(fit(run, [], tmp_path / "out"), "info")
    with pytest.raises(BadDataError, match="83 volumes for 80. Give --dummy-scans."):
        fit(run, spikes_at(EVENTS_S), tmp_path / "out")


def test_a_series_that_never_changes_gives_a_warning(tmp_path):
    run = write_run(tmp_path, np.zeros((*phantom.GRID.shape, 80), "f4"))
    assert "No voxel" in said(fit(run, spikes_at(EVENTS_S), tmp_path / "out"), "warning")


def test_slice_times_may_run_backwards_along_another_axis(tmp_path):
    times_s = np.arange(26) * phantom.TR_S / 26
    ramp = np.add.outer(times_s[::-1], np.arange(12) * phantom.TR_S)[:, None]
    series = (phantom.head(phantom.points_mm())[..., None] * (1 + ramp / 200)).astype("f4")
    bold = write_run(tmp_path, series, slice_times_s=tuple(times_s), SliceEncodingDirection="j-")[0]
    result = fmri_steps.preprocess_bold(bold, MotionSettings(), tmp_path / "out")
    expected = phantom.head(phantom.points_mm()) * (1 + (12 + result.start_time_s) / 200)
    assert np.abs(nib.load(result.image).dataobj[..., 6] - expected).max() < 1.5


def test_runs_with_few_events_are_aligned_and_combined(tmp_path):
    out, models = tmp_path / "out", []
    for number, shift_mm in ((1, 0), (2, -9)):
        onsets_s, pose = event_times(number, 4), phantom.pose_matrix(np.r_[shift_mm, [0] * 5])
        series = make_series(onsets_s, pose=pose, seed=number)
        run = write_run(tmp_path, series, f"sub-01_task-rest_run-{number}")
        models.append(fit(run, spikes_at(onsets_s), out))
    before = files(out)
    combined = fmri_steps.combine_runs(SESSION, [*models, None], GlmSettings(), out)
    assert combined.stem == "sub-01"
    assert "1 of 3 runs failed" in said(combined, "warning")
    clusters = read(out, "*_clusters.tsv")
    assert distance_mm(clusters, FOCUS_MM) < 4.5
    assert clusters.peak_z[0] > 1.2 * max(model.results[0].estimate.z.max() for model in models)
    assert read(out, "sub-01_contrast-spike_clusters.json")["NumberOfEvents"] == 8
    fmri_steps.combine_runs(SESSION, models[:1], GlmSettings(), out)
    assert files(out) == before


def test_fmriprep_outputs_lead_to_a_group_map(tmp_path):
    raw, out, theirs = tmp_path / "raw", tmp_path / "out", tmp_path / "fmriprep"
    prepare_output(out, raw)
    subjects = [f"0{number}" for number in range(1, 7)]
    for seed, subject in enumerate(subjects):
        stem, series = f"sub-{subject}_task-rest", make_series(EVENTS_S, seed=seed, lag_s=0.5)
        run = write_run(raw, 0 * series, stem)
        phantom.write_fmriprep(theirs, stem, series, SliceTimingCorrected=True, StartTime=0.5)
        preprocessed = fmri_steps.preprocess_bold(run[0], MotionSettings(theirs), out)
        fit(run, spikes_at(EVENTS_S), out, preprocessed, lags=(0,))
    about = read(out, "sub-01*_design.json")
    assert about["StartTime"] == 0.5
    assert about["Sources"][0].startswith("bids:fmriprep:sub-01/func/")
    assert read(out, "dataset_description.json")["DatasetLinks"]["fmriprep"] == theirs.as_uri()
    assert "censored_0000" in read(out, "sub-01*_design.tsv")

    group = fmri_steps.group_model(out, subjects, GlmSettings())
    assert said(group, "warning") == ""
    clusters = read(out / "group", f"space-{MNI}_contrast-spike_clusters.tsv")
    assert distance_mm(clusters, FOCUS_MM) < 8

    next(out.rglob("sub-03*stat-variance_statmap.nii.gz")).unlink()
    group = fmri_steps.group_model(out, subjects[:3], GlmSettings())
    assert "sub-03 is left out" in said(group, "warning")
    assert "it takes 3 participants" in said(group, "info")
    assert not files(out / "group")


def test_the_group_level_says_why_it_has_no_model(tmp_path):
    out = tmp_path / "out"
    assert "no participant has a map" in said(
        fmri_steps.group_model(out, ["01"], GlmSettings()), "info"
    )
    fit(write_run(tmp_path, make_series()), spikes_at(EVENTS_S), out, lags=(0,))
    assert "--derivatives" in said(fmri_steps.group_model(out, ["01"], GlmSettings()), "info")


def test_fmriprep_files_are_matched_by_entities_and_checked(tmp_path):
    series, theirs = make_series(n_volumes=4), tmp_path / "derivatives"
    bold = write_run(tmp_path / "raw", series, "sub-01_task-rest_run-01_echo-2")[0]
    phantom.write_fmriprep(theirs / "fmriprep", "sub-01_task-rest_run-10", series)
    with pytest.raises(MissingInputError, match="no preprocessed BOLD"):
        fmriprep.find_files(bold, theirs)
    stem = "sub-01_task-rest_run-1"
    phantom.write_fmriprep(theirs / "fmriprep", stem, series, (None, "T1w", "MNI152NLin6Asym"))
    found = fmriprep.find_files(bold, theirs)
    assert found.mask.name == f"{stem}_space-MNI152NLin6Asym_desc-brain_mask.nii.gz"
    assert {found.image, found.mask, found.confounds} < set(fmriprep.input_files(bold, theirs))
    assert fmriprep.find_files(bold, theirs, "native").space is None
    with pytest.raises(MissingInputError, match="MNI152NLin6Asym, T1w, native"):
        fmriprep.find_files(bold, theirs, "fsLR")
    phantom.write_fmriprep(theirs / "fmriprep", stem, series[..., 1:], ["T1w"])
    for space, fault in (("T1w", "3 volumes"), ("native", "3 rows")):
        with pytest.raises(BadDataError, match=fault):
            fmri_steps.preprocess_bold(bold, MotionSettings(theirs, space), tmp_path / "out")
