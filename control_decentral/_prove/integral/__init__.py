"""The search for a bound on a variance, as an integral over the frequency."""
