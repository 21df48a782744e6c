"""Several underlyings that move together."""
