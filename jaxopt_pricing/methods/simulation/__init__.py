"""Methods that simulate paths."""
