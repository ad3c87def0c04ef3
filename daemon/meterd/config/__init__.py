"""One TOML file to a validated, resolved site."""
