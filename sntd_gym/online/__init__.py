"""Intervals from steps that the user's own loop takes, while it runs."""
