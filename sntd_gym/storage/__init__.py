"""Checkpoints and pickles, and all that it takes to open those of earlier releases."""
