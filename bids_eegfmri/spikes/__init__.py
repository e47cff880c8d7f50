"""Spike detection and band power."""
