"""Recordings with a known truth, from real EEG, real pulse artifact and a modelled scanner.

They share no code with the simulator, so that a method cannot be right for one model only.
"""

from benchmarks.hybrid.dataset import Hybrid, write_hybrid

__all__ = ["Hybrid", "write_hybrid"]
