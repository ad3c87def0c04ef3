"""Simulated meters on a pty, made from the same profiles as the polls."""
