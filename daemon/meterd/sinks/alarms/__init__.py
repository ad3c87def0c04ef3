"""Sinks that tell a person, or an outside monitor."""
