"""Requests, replies, framing and value codecs. No I/O and no clock."""
