"""EEG-informed fMRI models."""
