"""fMRI motion correction."""
