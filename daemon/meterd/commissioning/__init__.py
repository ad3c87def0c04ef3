"""What an installer does on a line: finding, reading, checking and setting meters."""
