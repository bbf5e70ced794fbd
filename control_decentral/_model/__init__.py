"""Turns the user's words into checked arrays, once."""
