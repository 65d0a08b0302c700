"""Intervals from episodes that have already been played."""
