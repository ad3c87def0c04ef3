"""What a kind of meter has and needs: TOML data and its model."""
