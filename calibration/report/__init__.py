"""What a fit looks like to a person: its tables, its page and its files."""
