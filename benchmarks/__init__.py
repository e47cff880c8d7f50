"""Accuracy, time and memory of bids-eegfmri beside its peers. Run with `python -m benchmarks`."""
