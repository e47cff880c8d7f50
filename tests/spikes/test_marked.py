import numpy as np
import pytest

from bids_eegfmri.common.errors import UsageError
from bids_eegfmri.common.events import Event
from bids_eegfmri.settings.spikes import SpikeSettings
from bids_eegfmri.spikes.band_power import band_power
from bids_eegfmri.spikes.marked import one_spelling, select_marked, spike_type
from tests.heartbeat import model


@pytest.mark.parametrize(
    "label",
    ["spike", "SPIKES", "IED", "ied2", "Sharp Wave", "sharp_wave", "sharpwave", "PolySpike"]
    + ["polyspike", "spike-and-wave", "SpikeAndWave", "SPIKEANDWAVE", "leftTemporalSpike", "GSWD"]
    + ["sPiKe"],
)
def test_usual_names(label):
    assert spike_type(label, None) == label
    assert spike_type(f"Comment/{label}", None) == label


@pytest.mark.parametrize(
    "label", ["verified", "applied", "no spike", "BAD_spike", "spike artefact", "R128", "n/a", ""]
)
def test_other_names(label):
    assert spike_type(label, None) is None


def test_a_pattern_replaces_the_usual_names_and_takes_codes_whole():
    labels = ["spike", "Stimulus/S  7", "Stimulus/S 17", "Response/R127", "7", "Typ A"]
    events = [Event(i, 0, label) for i, label in enumerate(labels)]
    assert [s.trial_type for s in select_marked(events, "7|^typ")] == ["S 7", "7", "Typ A"]
    assert [s.onset_s for s in select_marked(events, "^S  7$")] == [1]


def test_durations_pairs_and_spellings():
    events = [Event(5, 0, "GSW start"), Event(8.5, 0, "GSW end"), Event(9, 0, "gsw_end")]
    events += [Event(1, 0.2, "Sharp wave"), Event(2, 0, "sharp_wave")]
    spikes = one_spelling(select_marked(events, None))
    assert [(s.onset_s, s.duration_s, s.trial_type) for s in spikes] == [
        (1, 0.2, "Sharp wave"),
        (2, 0, "Sharp wave"),
        (5, 3.5, "GSW"),
    ]


@pytest.mark.parametrize(
    "options",
    [{"spike_events": text} for text in ("(", "", "spike|")]
    + [{"band_power": bands} for bands in (("8-12",), ("a=12-8",), ("a=0-4",), ("a=1-2", "A=3-4"))],
    ids=str,
)
def test_slips_in_the_options(options):
    with pytest.raises(UsageError):
        SpikeSettings(**options)


def test_band_power_has_the_right_size_and_time():
    t = np.arange(60 * 200) / 200
    wave = np.where((t > 20) & (t < 40), 20, 4) * np.sin(20 * np.pi * t) + 50 * np.sin(
        50 * np.pi * t
    )
    signal = model.recording(np.outer([1, -1, 1, -1], wave) + 3000 * t, 200)
    times_s, power = band_power(signal, 8, 12, [Event(50, 2, "BAD_motion")])
    assert np.interp([10, 30], times_s, power) == pytest.approx([8, 200], rel=0.02)
    assert times_s[power > 104][[0, -1]] == pytest.approx([20, 40], abs=0.26)
    assert np.array_equal(np.isnan(power), (times_s > 49.5) & (times_s < 52.5))
    with pytest.raises(UsageError, match="--resample"):
        band_power(signal, 90, 120)
