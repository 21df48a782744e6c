"""From the rows that were read to a clean chain, and the market that it implies."""
