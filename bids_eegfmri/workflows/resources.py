"""Memory that the steps need, for the scheduler to plan with."""

from contextlib import suppress

from bids_eegfmri.dataset.model import EegRun

ELECTRODES_GB = 2.0
REPORT_GB = 0.5
# The interpreter, its libraries, and the blocks in which the source is read.
_BASE_GB = 0.7


def eeg_memory_gb(run: EegRun, resample_hz: float | None, copies: float) -> float:
    """For a step that holds so many float32 copies of the EEG at the working rate."""
    from bids_eegfmri.workflows.eeg_chain import working_rate

    size = 0
    for path in run.files:
        with suppress(OSError):
            size += path.stat().st_size
    source_hz = run.metadata.get("SamplingFrequency")
    share = 1.0
    if isinstance(source_hz, int | float) and source_hz > 0:
        share = working_rate(source_hz, resample_hz) / source_hz
    # No format stores a sample in less than two bytes.
    return round(_BASE_GB + copies * 2 * size * share / 2**30, 2)
