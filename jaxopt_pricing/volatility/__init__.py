"""Implied vols."""
