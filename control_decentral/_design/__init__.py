"""Puts the steps in order: the convex design, refinement, the sparsity path, and why a design failed."""
