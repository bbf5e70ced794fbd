"""Finds proofs along the frequency axis, for loops with parameters and true dead times."""
