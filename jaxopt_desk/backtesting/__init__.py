"""Each day's fit and its deltas, judged on the next day's prices (Bakshi, Cao and Chen 1997)."""
