"""Frozen settings, one section per step and one definition per option."""
