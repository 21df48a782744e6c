"""The dynamics of the underlying, one model a file."""
