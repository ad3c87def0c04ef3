"""Reads what people type: TOML files, durations and sizes, with errors that name the cure."""
