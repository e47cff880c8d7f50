"""Clean EEG recorded during fMRI."""

__version__ = "0.1.0"
