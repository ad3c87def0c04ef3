"""What the bytes on a line mean: which reply answers which request, and when to send. No I/O and no clock."""
