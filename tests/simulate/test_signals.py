"""The simulated signals obey the physics that they claim, and their truth is true."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.simulate import COMPONENTS, NO_GRADIENT, Epi, Scenario, Simulation, custom_cap
from bids_eegfmri.simulate.brain import lead_field
from bids_eegfmri.simulate.cap import standard_cap
from bids_eegfmri.simulate.randomness import ColouredNoise
from bids_eegfmri.simulate.trajectory import rotation_matrix
from bids_eegfmri.simulate.wiring import COIL_FIELDS

BUSY = Scenario(seed=1, duration_s=24, loops=4, head_steps=1, head_jerks=1, spikes_per_minute=20)
STEADY = Scenario(seed=2, duration_s=30, gradient_drift=0, head_drift_mm=0, epi=Epi(jitter_us=0))


def rms(data):
    return float(np.sqrt(np.mean(np.square(data, dtype=float))))


def band(data, low_hz, high_hz, sfreq=500):
    sos = signal.butter(4, [low_hz, high_hz], "band", fs=sfreq, output="sos")
    return signal.sosfiltfilt(sos, data)


def volume(simulation, index):
    start = int(simulation.volumes.onsets_s[index] * simulation.sfreq)
    return simulation.analog("gradient", start, start + 10000)


def test_a_stretch_is_the_same_however_it_is_read():
    whole = Simulation(BUSY).analog(COMPONENTS, 0, 100_000)
    other = Simulation(BUSY)
    for start, stop in ((79_001, 81_503), (33_337, 33_338), (0, 17)):
        np.testing.assert_allclose(
            other.analog(COMPONENTS, start, stop), whole[:, start:stop], atol=0.02
        )


def test_the_truth_is_what_the_recording_holds():
    simulation = Simulation(BUSY)
    rest = simulation.read(0, 60_000) - simulation.analog("gradient", 0, 60_000)
    error = signal.resample_poly(rest, 1, 10, axis=1, window=("kaiser", 12)) - simulation.truth(
        stop=6000
    )
    hz, power = signal.welch(error[:, 50:-50], 500, nperseg=500)
    assert np.sqrt(power[:, hz <= 100].sum(axis=1).mean()) < 0.16  # the converter's noise: 0.144


@pytest.mark.parametrize("name", NO_GRADIENT)
def test_switching_a_component_off_changes_no_other(name):
    others = tuple(other for other in COMPONENTS if other != name)
    full, less = Simulation(BUSY), Simulation(replace(BUSY, components=others))
    part = full.truth(name, 0, 1000)
    assert rms(part) > 1
    np.testing.assert_allclose(less.truth(stop=1000) + part, full.truth(stop=1000), atol=0.01)


def test_noise_keeps_its_variance_across_frames():
    noise = ColouredNoise(0, "test", 200, 500, np.ones_like).read(-5000, 7000)
    np.testing.assert_allclose(noise.reshape(200, 24, -1).var(axis=(0, 2)), 1, atol=0.03)


def test_the_amplifier_rounds_and_clips():
    data = Simulation(replace(STEADY, gradient_gain=5)).read(50_000, 52_000)
    assert (data.min(), data.max()) == (-16384, 16383.5)
    assert np.all(data % 0.5 == 0)


def test_amplifier_noise_is_one_microvolt():
    simulation = Simulation(replace(STEADY, loops=4))
    assert rms(simulation.analog("noise", 0, 50_000)[-4:]) == pytest.approx(1, abs=0.05)


def test_coil_fields_obey_maxwell():
    np.testing.assert_allclose(np.trace(COIL_FIELDS, axis1=1, axis2=2), 0)
    np.testing.assert_allclose(COIL_FIELDS, COIL_FIELDS.swapaxes(1, 2))
    np.testing.assert_allclose(COIL_FIELDS[:, 2], np.eye(3))


def test_flux_through_a_loop_is_the_field_at_its_place_times_its_area():
    wiring = Simulation(BUSY).wiring
    area = wiring.area_m2[-1]
    place = wiring.moment_m3[-1].T @ area / (area @ area)
    rotation, centre = rotation_matrix(np.array([0.3, -0.2, 0.5])), np.array([0.01, -0.02, 0.04])
    expected = COIL_FIELDS @ (rotation @ place + centre) @ (rotation @ area)
    np.testing.assert_allclose(wiring.gradient_flux(rotation, centre)[-1], expected)


def test_the_gradient_artifact_starts_and_ends_with_the_scan():
    simulation = Simulation(replace(STEADY, epi=Epi(aborted_volume=True)))
    volumes = simulation.volumes
    assert volumes.volume.tolist() == [-1, -1, -1, 0, 1, 2, 3, 4, 5, -1]
    assert 0.5 < volumes.durations_s[-1] < 1.5
    active_s = np.flatnonzero(np.abs(simulation.analog("gradient")).max(axis=0) > 200) / 5000
    assert 0 < active_s[0] - volumes.onsets_s[0] < 0.002
    assert active_s[-1] == pytest.approx(volumes.onsets_s[-1] + volumes.durations_s[-1], abs=0.05)


@pytest.mark.parametrize(
    ("change", "low_uv", "high_uv"),
    [
        ({}, 0, 1),
        ({"epi": Epi(jitter_us=5)}, 2, 30),
        ({"clock_ppm": 10}, 50, 500),
        ({"head_steps": 1, "movement_mm": 2}, 4, 100),
        ({"gradient_drift": 0.2}, 2, 100),
    ],
)
def test_what_makes_volumes_differ(change, low_uv, high_uv):
    scenario = replace(STEADY, **change)
    simulation = Simulation(replace(scenario, epi=replace(scenario.epi, before_s=0, after_s=0)))
    assert low_uv < rms(volume(simulation, 13) - volume(simulation, 1)) < high_uv


def test_an_unlocked_clock_stretches_the_tr():
    onsets_s = Simulation(replace(STEADY, clock_ppm=40)).volumes.onsets_s
    np.testing.assert_allclose(np.diff(onsets_s), 2.00008, atol=1e-9)


def test_multiband_slices_share_their_shots():
    epi = Epi(tr_s=1, n_slices=8, multiband=2, pause_s=0.2)
    np.testing.assert_allclose(epi.slice_times_s, [0, 0.4, 0.2, 0.6] * 2)
    simulation = Simulation(replace(STEADY, epi=replace(epi, pause_s=0, n_slices=40)))
    spectrum = np.abs(np.fft.rfft(volume(simulation, 2))).sum(axis=0) ** 2
    assert spectrum[::40].sum() > 0.99 * spectrum.sum()  # multiples of 20 Hz


@pytest.mark.parametrize(("markers", "count"), [("volume", 7), ("slice", 7 * 33), ("none", 0)])
def test_markers_follow_their_shots_by_less_than_a_sample(markers, count):
    simulation = Simulation(replace(STEADY, markers=markers))
    onsets_s = np.array([m.onset_s for m in simulation.markers if m.label == "Response/R128"])
    assert len(onsets_s) == count
    shots_s = simulation.volumes.shots_s
    assert np.all(onsets_s - shots_s[np.searchsorted(shots_s, onsets_s) - 1] <= 2e-4)


def test_faulty_markers_have_gaps_and_extras():
    simulation = Simulation(replace(STEADY, duration_s=300, markers="faulty"))
    gaps_s = np.diff([m.onset_s for m in simulation.markers if m.label == "Response/R128"])
    assert gaps_s.min() < 0.01 and gaps_s.max() > 3.9 and np.median(gaps_s) == pytest.approx(2)


@pytest.mark.parametrize("bpm", [45, 120])
def test_heart_rate_and_respiratory_arrhythmia(bpm):
    beats = Simulation(Scenario(duration_s=300, heart_bpm=bpm, bcg_delay_s=0.2)).beats
    delays_s = beats.pulse_s - beats.r_peak_s
    assert 60 / beats.rr_s.mean() == pytest.approx(bpm, rel=0.03)
    assert np.corrcoef(beats.rr_s, beats.breath)[0, 1] < -0.4
    assert delays_s.mean() == pytest.approx(0.2, abs=0.002)
    assert 0.0015 < delays_s.std() < 0.005


def test_the_delay_follows_the_rr_interval_as_loosely_as_in_people():
    beats = Simulation(Scenario(duration_s=900, heart_bpm=65)).beats
    assert 0.1 < np.corrcoef(beats.rr_s, beats.pulse_s - beats.r_peak_s)[0, 1] < 0.45


def test_ectopic_beats_come_early_and_a_pause_follows():
    beats = Simulation(Scenario(duration_s=300, heart_bpm=60, ectopic_fraction=0.1)).beats
    early = np.flatnonzero(beats.ectopic[:-1])
    assert len(early) > 10
    assert beats.rr_s[early].max() < 0.85 and beats.rr_s[early + 1].min() > 1.1


def test_the_ecg_in_the_bore():
    def trace(**change):
        return Simulation(replace(STEADY, **change)).truth("ecg")[-1]

    r_peaks = np.round(Simulation(STEADY).beats.r_peak_s[1:-1] * 500).astype(int)

    def mean_beat(ecg, peaks=r_peaks):
        beat = np.mean([ecg[r - 30 : r + 200] for r in peaks], axis=0)
        return beat - beat[0]

    beat = mean_beat(trace())
    assert beat[:60].argmax() == 30
    assert beat[60:].max() > beat[30] > mean_beat(trace(field_t=0))[60:].max()
    assert mean_beat(trace(ecg="inverted"))[30] < -400
    failing = trace(ecg="failing")
    np.testing.assert_array_equal(failing[:6000], trace()[:6000])
    assert (
        abs(np.corrcoef(band(failing, 5, 30)[10_000:], band(trace(), 5, 30)[10_000:])[0, 1]) < 0.15
    )
    assert "ECG" not in Simulation(replace(STEADY, ecg="none")).channels.names


@pytest.mark.parametrize("name", ["bcg", "motion", "pump"])
def test_induced_voltages_grow_with_the_field(name):
    weak, strong = (Simulation(replace(BUSY, field_t=t)).truth(name, 0, 2000) for t in (1.5, 7))
    np.testing.assert_allclose(strong, weak * 7 / 1.5, atol=0.01)


def test_the_bcg_follows_the_pulse_and_outlasts_a_fast_beat():
    simulation = Simulation(replace(STEADY, heart_bpm=45))
    bcg = simulation.truth("bcg")[:31]
    pulses = np.round(simulation.beats.pulse_s[1:-2] * 500).astype(int)
    size = np.mean([bcg[:, p - 100 : p + 400] for p in pulses], axis=0).std(axis=0)
    assert size[75:175].max() == size.max() > 10 * size[0]
    assert size[350:].max() > 0.1 * size.max()


def test_the_integral_of_the_motion_artifact_is_the_change_of_flux():
    simulation = Simulation(replace(BUSY, head_jerks=0, movement_mm=3))
    span_s = simulation.head.spans_s[0] + [-0.3, 0.3]
    volts = 1e-6 * simulation.truth("motion", *np.round(span_s * 500).astype(int))
    before, after = rotation_matrix(simulation.head.pose(span_s)[:, 3:])[:, 2]
    change_wb = 3 * simulation.wiring.area_m2 @ (after - before)
    assert rms(volts.sum(axis=1) / 500 + change_wb) < 0.25 * rms(change_wb)  # the rest is the leads


def test_steps_stay_and_jerks_return():
    head = Simulation(replace(BUSY, duration_s=100, head_drift_mm=0)).head
    for span_s, is_step in zip(head.spans_s, head.is_step, strict=True):
        before, after = head.pose(span_s) * [1, 1, 1, 50, 50, 50]
        assert np.linalg.norm(after - before) == pytest.approx(1.0 * is_step, abs=0.35)


def test_loops_see_most_of_the_artifact_and_none_of_the_brain():
    simulation = Simulation(BUSY)
    artifact = simulation.truth(["bcg", "motion"])
    eeg, loops = artifact[:31].T, artifact[-4:].T
    assert 0.05 < rms(eeg - loops @ np.linalg.lstsq(loops, eeg)[0]) / rms(eeg) < 0.35
    assert not simulation.truth("brain", 0, 500)[-4:].any()


def test_the_dual_array_picks_up_more_across_bundles_than_along_them():
    simulation = Simulation(replace(BUSY, cap="dual-array"))
    cap = simulation.wiring.cap
    bundle = np.array([b.label for b in cap.bundles for _ in b.names])
    near = np.triu(cap.directions @ cap.directions.T > np.cos(0.5), 1)
    along = bundle[:, None] == bundle

    def ratio(names):
        data = simulation.truth(names, 0, 5000)
        across_uv, along_uv = (
            rms(data[a] - data[b]) for a, b in map(np.nonzero, (near & ~along, near & along))
        )
        return across_uv / along_uv

    assert ratio(["bcg", "motion"]) > 2.5
    assert 0.7 < ratio("brain") < 1.3


def test_a_radial_dipole_is_largest_above_itself():
    cap = standard_cap("32")
    field = lead_field(cap, 0.07 * cap.directions, cap.directions)
    np.testing.assert_array_equal(field[:-1].argmax(axis=0), np.arange(31))


def test_the_brain_has_its_spikes_rhythm_and_evoked_response():
    simulation = Simulation(Scenario(seed=3, duration_s=200, spikes_per_minute=15))
    brain, spikes, names = simulation.truth("brain"), simulation.spikes, simulation.channels.names
    focus = simulation.brain.spike_map.argmax()
    tips = brain[focus, np.round(spikes.peaks_s * 500).astype(int)]
    assert np.median(-tips / spikes.amplitudes_uv) == pytest.approx(1, abs=0.15)
    assert spikes.amplitudes_uv.std() > 20
    occipital = brain[names.index("Oz")]
    hz, power = signal.welch(occipital, 500, nperseg=1000)
    assert hz[hz > 6][power[hz > 6].argmax()] == pytest.approx(simulation.brain.alpha_hz, abs=0.6)
    onsets = np.round(simulation.stimuli_s * 500).astype(int)
    evoked = np.mean([occipital[s : s + 150] for s in onsets], axis=0)
    assert evoked.argmin() / 500 == pytest.approx(0.165, abs=0.025)


@pytest.mark.parametrize("kind", ["noisy", "flat"])
def test_the_bad_channel(kind):
    simulation = Simulation(replace(STEADY, bad_channel=kind))
    row = simulation.channels.names.index(*simulation.bad_channels)
    if kind == "flat":
        assert not simulation.read(40_000, 41_000)[row].any()
    else:
        sizes = band(simulation.truth("noise"), 1, 40).std(axis=1)
        assert sizes[row] > 50 * np.median(sizes)


def test_a_custom_cap_gets_a_gradient_artifact_at_any_rate():
    positions = standard_cap("32").directions[:12] * 85 + [0, 10, 40]
    cap = custom_cap([f"X{i}" for i in range(12)], positions)
    np.testing.assert_allclose(cap.directions, standard_cap("32").directions[:12], atol=1e-9)
    artifact = Simulation(replace(STEADY, sfreq=2048, ecg="none"), cap).analog("gradient")
    assert artifact.shape == (12, 30 * 2048) and 300 < rms(artifact) < 3000
    with pytest.raises(UsageError, match="cannot be placed"):
        custom_cap(cap.names, positions * np.nan)


def test_a_mistyped_component_is_refused():
    with pytest.raises(UsageError, match="cannot be read"):
        Simulation(STEADY).truth("gradient")
