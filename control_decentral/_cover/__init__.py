"""Covers a black box's range with matrices, by probing."""
