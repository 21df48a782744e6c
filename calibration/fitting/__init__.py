"""The loss, the optimisers, and how far to trust what they find."""
