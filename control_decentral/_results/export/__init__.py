"""From a design to a running controller: sampling, anti-windup and C."""
