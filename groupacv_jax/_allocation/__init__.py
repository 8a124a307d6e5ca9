"""Choosing the counts: descent, certificates, rounding, search and sweeps."""
