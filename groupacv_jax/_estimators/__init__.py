"""Which samples overlap, and the best weights for them."""
