"""The nouns that travel: the set of plants, the set of closed loops, and a condition on them."""
