"""Sinks that keep a copy of the readings."""
