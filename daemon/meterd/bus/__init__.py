"""Owns one line: its port, exchanges, request plan, schedule and the health of its meters."""
