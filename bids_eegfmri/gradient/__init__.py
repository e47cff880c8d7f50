"""Volume timing and gradient artifact removal."""
