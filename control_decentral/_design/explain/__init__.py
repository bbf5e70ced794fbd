"""Says why a design failed."""
