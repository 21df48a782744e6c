"""Methods that invert the characteristic function."""
