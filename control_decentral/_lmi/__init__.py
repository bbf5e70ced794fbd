"""Builds and solves semidefinite programs."""
