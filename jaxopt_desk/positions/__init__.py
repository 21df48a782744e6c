"""Reading positions, from a broker's export or a table of your own."""
