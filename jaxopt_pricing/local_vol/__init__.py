"""Models that are built from the prices of another."""
