"""Questions to the history. Nothing here writes."""
