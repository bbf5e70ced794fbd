"""Reads the user's arguments into the nouns, once: names, weights and patterns."""
