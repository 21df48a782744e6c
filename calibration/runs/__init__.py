"""Many fits as one job: over dates, or over underlyings."""
