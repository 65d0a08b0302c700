"""Transitions become a series."""
