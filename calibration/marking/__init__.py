"""A fit as a trader uses it: the surface of vols as the market moves, and the Greeks that hold those vols."""
