"""From a vendor's file to one tidy table of quotes."""
