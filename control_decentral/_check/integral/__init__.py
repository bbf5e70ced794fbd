"""The check of a bound on a variance, as an integral over the frequency, with parameters and dead times."""
