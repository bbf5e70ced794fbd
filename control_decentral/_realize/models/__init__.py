"""An expression in s, parameters and dead times becomes a Realization with few states and ports."""
