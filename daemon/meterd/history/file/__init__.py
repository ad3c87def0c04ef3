"""The file on its disk, and the one connection that writes it."""
