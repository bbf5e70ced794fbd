"""Realizes transfer matrices, models and nonlinear systems in state space."""
