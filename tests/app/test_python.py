import mne
import numpy as np
import pytest

import bids_eegfmri
from tests.app.running import EEG_ONLY, eeg_file, read_eeg, run

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture
def raw(two_people):
    return mne.io.read_raw_brainvision(eeg_file(two_people, "eeg.vhdr"), verbose="error")


def test_the_public_names():
    assert bids_eegfmri.__all__ == ["AppError", "CleanResult", "__version__", "clean"]
    assert all(hasattr(bids_eegfmri, name) for name in bids_eegfmri.__all__)


def test_clean_does_what_the_command_does(raw, two_people, tmp_path):
    raw.info["line_freq"] = 50
    result = bids_eegfmri.clean(raw)
    assert run(two_people, tmp_path, *EEG_ONLY, "--participant-label", "01") == 0
    written = read_eeg(eeg_file(tmp_path, "desc-clean_eeg.vhdr"))
    assert result.raw.ch_names == written.ch_names
    assert np.std(result.raw.get_data() - written.get_data()) < 0.01e-6
    for name, table in (("volumes", result.volumes), ("beats", result.beats)):
        lines = eeg_file(tmp_path, f"desc-{name}_events.tsv").read_text().splitlines()
        assert (list(table.columns), len(table)) == (lines[0].split("\t"), len(lines) - 1)
    assert result.metrics["steps"]["gradient"]["method"] == "auto"
    assert not raw.preload


@pytest.mark.parametrize("dated", [True, False])
def test_a_cropped_raw_keeps_its_events_on_their_samples(raw, dated):
    raw.load_data(verbose="error").set_meas_date(1e9 if dated else None).crop(1.003)
    before = raw.get_data()
    result = bids_eegfmri.clean(raw, bcg_method="none", resample=500, lowpass=None)
    np.testing.assert_array_equal(raw.get_data(), before)
    assert result.raw.info["sfreq"] == 500 and result.beats.empty

    def marker_times(recording):
        notes = recording.annotations
        return notes.onset[notes.description == "Response/R128"] - recording.first_time

    np.testing.assert_allclose(marker_times(result.raw), marker_times(raw), atol=1e-5)
    numbered = result.volumes.dropna().onset
    np.testing.assert_allclose(numbered, marker_times(raw), atol=0.002)


def test_a_mistyped_option_is_refused(raw):
    with pytest.raises(bids_eegfmri.AppError, match="Did you mean bcg_method"):
        bids_eegfmri.clean(raw, bcg_metod="obs")
