"""Heartbeat timing."""
