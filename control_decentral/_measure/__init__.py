"""Measures fixed loops, and searches for the worst plant. It proves nothing."""
