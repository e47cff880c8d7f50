"""One person through every step, judged against the simulator's truth."""

import base64
import json
import os
import re
import shutil
import subprocess

import matplotlib.image
import mne_bids
import numpy as np
import pandas as pd
import pytest

from bids_eegfmri.dataset.validation import run_validator
from bids_eegfmri.simulate import Scenario, write_dataset
from tests.app.running import RUN, digest, eeg_file, metrics, read_eeg, redone, run

HOSTILE = "<img src=x onerror=alert(1)> $\\frac$ spike"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("étude 1")
    bids, out = root / "bids", root / "out"
    scenario = Scenario(
        seed=21, duration_s=120, sfreq=1000, spikes_per_minute=9, bold_percent=4, anatomy="T1w"
    )
    write_dataset(bids, [scenario])
    before = {path: digest(path) for path in bids.rglob("*") if path.is_file()}
    assert run(bids, out) == 0
    assert {path: digest(path) for path in bids.rglob("*") if path.is_file()} == before
    return bids, out


def table(path):
    return pd.read_csv(path, sep="\t")


def test_the_expected_outputs_exist(study):
    _, out = study
    tables = [
        *(f"eeg/{RUN}_desc-{name}_events" for name in ("clean", "volumes", "beats", "spikes")),
        f"eeg/{RUN}_desc-clean_channels",
        "eeg/sub-01_space-T1w_electrodes",
        f"func/{RUN}_desc-confounds_timeseries",
        f"func/{RUN}_desc-eeg_design",
        f"func/{RUN}_contrast-spike_clusters",
    ]
    images = [
        f"func/{RUN}_desc-preproc_bold",
        f"func/{RUN}_contrast-spike_stat-z_statmap",
        f"func/{RUN}_space-T1w_contrast-spike_stat-z_statmap",
    ]
    others = [
        *(f"eeg/{RUN}_desc-clean_eeg.{extension}" for extension in ("vhdr", "vmrk", "eeg")),
        "eeg/sub-01_space-T1w_coordsystem.json",
    ]
    expected = [*(f"{t}.tsv" for t in tables), *(f"{i}.nii.gz" for i in images), *others]
    assert [name for name in expected if not (out / "sub-01" / name).is_file()] == []
    for name in (*tables, *images, f"eeg/{RUN}_desc-clean_eeg", f"eeg/{RUN}_desc-qc_metrics"):
        assert json.loads((out / "sub-01" / f"{name}.json").read_text())["Sources"], name
    assert list(out.glob("logs/*/settings.toml")) and list(out.glob("logs/*/*.log"))


def test_the_derivatives_are_valid_bids(study):
    issues, _ = run_validator(study[1])
    assert [issue for issue in issues if issue["severity"] == "error"] == []


def test_mne_bids_reads_eeg_that_is_close_to_the_truth(study):
    bids, out = study
    path = mne_bids.get_bids_path_from_fname(eeg_file(out, "desc-clean_eeg.vhdr"), check=False)
    cleaned = mne_bids.read_raw_bids(path, verbose="error").load_data(verbose="error")
    truth = read_eeg(eeg_file(bids / "derivatives/truth", "desc-brain_eeg.vhdr")).resample(250)
    assert (cleaned.ch_names, cleaned.n_times) == (truth.ch_names, truth.n_times)
    picks = [name for name in truth.ch_names if name != "ECG"]
    ours, brain = (
        r.filter(1, 40, picks, verbose="error").get_data(picks) for r in (cleaned, truth)
    )
    assert np.std(ours - brain) < 0.75 * np.std(brain)


def test_volumes_beats_and_focus_are_the_true_ones(study):
    bids, out = study
    truth = bids / "derivatives/truth"
    found, true = (table(eeg_file(root, "desc-volumes_events.tsv")) for root in (out, truth))
    np.testing.assert_array_equal(found.volume, true.volume)
    np.testing.assert_allclose(found.onset, true.onset, atol=0.002)
    found, true = (table(eeg_file(root, "desc-beats_events.tsv")) for root in (out, truth))
    inner = true.onset[true.onset.between(1, 119)].to_numpy()
    assert np.abs(inner[:, None] - found.onset.to_numpy()).min(axis=1).max() < 0.03
    top = table(out / f"sub-01/func/{RUN}_contrast-spike_clusters.tsv").iloc[0]
    focus = json.loads((truth / f"sub-01/{RUN}_truth.json").read_text())["FocusInBold"]
    assert np.linalg.norm(top[["x", "y", "z"]].to_numpy(float) - focus) < 8


def test_the_report_is_whole_and_self_contained(study):
    _, out = study
    page = (out / "sub-01.html").read_text(encoding="utf-8")
    sources = re.findall(r'src="([^"]*)"', page)
    drawn = {base64.b64encode(p.read_bytes()).decode() for p in out.glob("sub-01/figures/*.png")}
    assert len(drawn) >= 10
    assert {source.removeprefix("data:image/png;base64,") for source in sources} == drawn
    assert all(link.startswith("#") for link in re.findall(r'href="([^"]*)"', page))
    assert "not a medical device" in page
    assert all(step["description"][:25] in page for step in metrics(out)["steps"].values())


def test_every_headline_has_its_metric(study):
    from bids_eegfmri.reports.wording import HEADLINES

    steps = {}
    for path in study[1].glob("sub-01/eeg/*_metrics.json"):
        steps |= json.loads(path.read_text(encoding="utf-8"))["steps"]
    assert [h.column for h in HEADLINES if h.metric not in steps[h.step]["metrics"]] == []


def test_marking_spikes_redoes_only_the_model(study, tmp_path, capsys):
    bids, out = study
    cleaned = read_eeg(eeg_file(out, "desc-clean_eeg.vhdr"))
    onsets = np.arange(20.0, 110, 11.3)
    cleaned.annotations.append(onsets, 0, HOSTILE)
    cleaned.annotations.save(tmp_path / f"{RUN}-annot.fif", verbose="error")
    capsys.readouterr()
    assert run(bids, out, "--spike-marks", tmp_path, "--spike-events", ".*spike") == 0
    assert redone(capsys.readouterr().out) == {"spikes", "fMRI model", "report"}
    spikes = table(eeg_file(out, "desc-spikes_events.tsv"))
    added = spikes[spikes.trial_type.str.contains("onerror")]
    np.testing.assert_allclose(added.onset, onsets, atol=0.005)
    page = (out / "sub-01.html").read_text(encoding="utf-8")
    assert "&lt;img src=x" in page and "<img src=x" not in page


def test_chromium_shows_the_verdict_first(study, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--window-size=1200,1500",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    picture, page = tmp_path / "page.png", study[1] / "sub-01.html"
    command = [browser, *flags, f"--user-data-dir={tmp_path}", f"--screenshot={picture}"]
    subprocess.run([*command, page.as_uri()], check=True, capture_output=True, timeout=300)
    pixels = (matplotlib.image.imread(picture)[..., :3] * 255).round()
    badge = {"good": (26, 127, 75), "check": (154, 98, 0)}[metrics(study[1])["verdict"]]
    assert (pixels[:200] == badge).all(axis=2).sum() > 500
    gradient_traces = np.abs(pixels - (230, 159, 0)).sum(axis=2) < 150
    assert gradient_traces[600:].sum() > 1000


def test_a_model_left_from_other_settings_is_called_outdated(study):
    bids, out = study
    assert run(bids, out, "--steps", "eeg", "--bcg-method", "none") == 0
    document = metrics(out)
    assert not eeg_file(out, "desc-beats_events.tsv").exists()
    assert "heartbeats" not in document["steps"] and "motion" in document["steps"]
    assert any("earlier invocation" in warning for warning in document["warnings"])
    assert (out / f"sub-01/func/{RUN}_contrast-spike_stat-z_statmap.nii.gz").exists()
