"""Checks a proof, and issues the certificate. Nothing here imports a search, the solver or its operators."""
