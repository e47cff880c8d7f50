"""Pulse and movement artifact removal."""
