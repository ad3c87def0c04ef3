"""The way of a reading into the file, and the upkeep that follows."""
