"""Numerical methods, one a file, in families."""
