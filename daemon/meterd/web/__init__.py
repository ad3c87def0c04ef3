"""The read-only page, its JSON API, and metrics."""
