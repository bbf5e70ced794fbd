"""Checks along the frequency axis, for loops with parameters and true dead times. Nothing is sampled."""
