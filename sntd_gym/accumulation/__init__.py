"""Transitions become a `Result`, whoever takes them."""
