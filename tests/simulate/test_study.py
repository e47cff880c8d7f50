"""Simulated studies are valid BIDS that other readers read as they were meant."""

import json
import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import mne
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_eegfmri.simulate import Epi, Scenario, Simulation, read_scenario, write_dataset
from bids_eegfmri.simulate.anatomy import make_head
from bids_eegfmri.simulate.bold import BoldSeries, rigid_matrix

SHORT = Scenario(
    seed=4,
    duration_s=9,
    epi=Epi(dummies=1, before_s=1, after_s=1),
    spikes_per_minute=40,
    bold=False,
)
PEOPLE = [
    replace(SHORT, loops=2, bold=True, anatomy="T1w"),
    replace(SHORT, cap="dual-array", file_format="edf"),
    replace(SHORT, amplifier="egi", cap="egi", file_format="eeglab"),
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    write_dataset(root, PEOPLE)
    return root


def table(path):
    return np.genfromtxt(path, delimiter="\t", names=True, dtype=None, encoding="utf-8", ndmin=1)


def test_the_validator_finds_no_error(study):
    command = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    result = subprocess.run([command, study, "--json"], capture_output=True, text=True)
    issues = json.loads(result.stdout)["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == []


@pytest.mark.parametrize(("number", "extension"), [(1, "vhdr"), (2, "edf"), (3, "set")])
def test_mne_reads_the_samples_and_markers(study, number, extension):
    subject = f"sub-0{number}"
    raw = mne.io.read_raw(
        study / subject / f"eeg/{subject}_task-rest_eeg.{extension}", verbose="error"
    )
    scenario = read_scenario(study / f"derivatives/truth/{subject}/{subject}_task-rest_truth.json")
    assert scenario == PEOPLE[number - 1]
    simulation = Simulation(scenario)
    assert (tuple(raw.ch_names), raw.info["sfreq"]) == (simulation.channels.names, simulation.sfreq)
    np.testing.assert_allclose(
        1e6 * raw.get_data(), simulation.read(0, simulation.n_samples), atol=1e-3
    )
    markers = [] if extension == "edf" else simulation.markers
    assert list(raw.annotations.description) == [marker.label for marker in markers]
    np.testing.assert_allclose(raw.annotations.onset, [m.onset_s for m in markers], atol=1e-6)


def test_the_truth_files(study):
    simulation = Simulation(PEOPLE[0])
    stem = study / "derivatives/truth/sub-01/eeg/sub-01_task-rest_desc"
    for name, expected in (
        ("brain", simulation.truth("brain")),
        ("nogradient", simulation.truth()),
    ):
        raw = mne.io.read_raw(f"{stem}-{name}_eeg.vhdr", verbose="error")
        assert raw.info["sfreq"] == 500
        np.testing.assert_allclose(1e6 * raw.get_data(), expected, atol=1e-3)
    volumes = table(f"{stem}-volumes_events.tsv")
    assert volumes["volume"].tolist() == ["n/a", "0", "1"]
    np.testing.assert_allclose(volumes["onset"], simulation.volumes.onsets_s, atol=1e-8, rtol=0)
    np.testing.assert_allclose(
        table(f"{stem}-beats_events.tsv")["onset"], simulation.beats.r_peak_s
    )
    events = table(study / "sub-01/eeg/sub-01_task-rest_events.tsv")
    marked_s = events["onset"][events["trial_type"] == "spike"]
    assert len(marked_s) > 1
    np.testing.assert_allclose(marked_s, table(f"{stem}-spikes_events.tsv")["onset"], atol=1e-4)


def test_the_bundles_file_lists_each_electrode_once(study):
    bundles = table(study / "sub-02/eeg/sub-02_bundles.tsv")
    cap = Simulation(PEOPLE[1]).wiring.cap
    assert bundles["name"].tolist() == list(cap.names)
    for label in set(bundles["bundle"]):
        rows = bundles["bundle"] == label
        x, y, z = cap.directions[rows].T
        course = np.arctan2(x if bundles["direction"][rows][0] == "transverse" else -y, z + 1)
        assert np.all(np.diff(course) > 0) and np.all(np.diff(bundles["position"][rows]) == 1)


def test_the_bold_head_is_the_anatomical_head_where_the_truth_says(study):
    bold = nib.load(study / "sub-01/func/sub-01_task-rest_bold.nii.gz")
    assert bold.shape == (64, 64, 33, 2) and bold.header.get_zooms()[3] == 2
    truth = json.loads((study / "derivatives/truth/sub-01/sub-01_task-rest_truth.json").read_text())
    world = nib.affines.apply_affine(bold.affine, np.indices(bold.shape[:3]).T).swapaxes(0, 2)

    def likeness(matrix):
        points = nib.affines.apply_affine(np.linalg.inv(matrix), world)
        expected = make_head(SHORT.seed).intensity(points, "bold", edge_mm=3.5)
        return np.corrcoef(expected.ravel(), np.ravel(bold.dataobj[..., 0]))[0, 1]

    assert likeness(truth["AnatomyToBold"]) > 0.99 > likeness(np.eye(4))


def series(**change):
    scenario = replace(SHORT, epi=Epi(n_slices=16, dummies=0, before_s=0, after_s=0), **change)
    return BoldSeries(Simulation(scenario), make_head(scenario.seed))


def test_images_move_as_the_motion_parameters_say():
    bold = series(duration_s=12, head_steps=1, movement_mm=4, spikes_per_minute=0)
    first, *_, last = (ndimage.gaussian_filter(v.astype(float), 1) for v in bold.volumes())
    move = rigid_matrix(bold.poses[-1]) @ np.linalg.inv(rigid_matrix(bold.poses[0]))
    moved_back = ndimage.affine_transform(last, np.linalg.inv(bold.affine) @ move @ bold.affine)
    assert np.std((moved_back - first)[..., 3:-3]) < 0.35 * np.std((last - first)[..., 3:-3])


def test_spikes_raise_the_signal_at_the_focus_after_the_lag():
    active, silent = (series(duration_s=12, bold_percent=percent) for percent in (5, 0))
    change = list(active.volumes())[-1] - list(silent.volumes())[-1]
    centre_mm = nib.affines.apply_affine(active.affine, ndimage.center_of_mass(change))
    assert np.linalg.norm(centre_mm - active.focus_mm) < 6  # the response ends at the brain's edge
    times_s = np.arange(0, 40, 0.1)
    late = series(duration_s=12, bold_percent=5, bold_lag_s=4)
    np.testing.assert_allclose(late.response(times_s + 4), active.response(times_s), atol=1e-12)


def test_memory_does_not_grow_with_the_duration(tmp_path):
    peaks = []
    for duration_s in (50, 200):
        tracemalloc.start()
        write_dataset(tmp_path, [replace(SHORT, duration_s=duration_s, sfreq=1000)])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
