"""Searches for a controller. It proves nothing."""
