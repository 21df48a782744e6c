"""What people run: the command line, tables of options, and the comparison of methods."""
