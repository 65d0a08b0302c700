"""One run: its settings, pilot, loop and checkpoint."""
