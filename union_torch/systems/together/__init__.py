"""Separate recordings of one event."""
