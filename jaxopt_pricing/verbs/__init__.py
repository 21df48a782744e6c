"""The public functions: each checks its inputs, chooses a method and calls it."""
