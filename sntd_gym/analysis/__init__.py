"""Transitions, from any source, become a result."""
