"""A backward solve in the log spot and the variance, for any model that describes its periods."""
