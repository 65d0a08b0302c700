"""Argument checks, compilation and file handling that every layer uses."""
