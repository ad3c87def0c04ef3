"""Byte pipes with a clock: a serial port and a TCP connection."""
