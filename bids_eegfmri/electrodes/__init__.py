"""Electrodes from the anatomical MRI."""
