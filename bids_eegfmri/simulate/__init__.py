"""A simulator of the acquisition hardware."""
