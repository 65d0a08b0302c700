"""Observations become features."""
