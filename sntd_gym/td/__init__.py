"""Transitions become a value function and its series."""
