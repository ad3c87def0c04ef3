"""Changes to the past, and the ledger that records them."""
