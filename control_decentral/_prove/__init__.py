"""Finds a proof for a fixed set of closed loops, or a plant that refutes it. It changes no controller."""
