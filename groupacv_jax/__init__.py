"""Multifidelity Monte Carlo with grouped approximate control variates."""
