"""One run: contrasts, the loop, diagnostics and results."""
