"""Tasks and helpers that the measured studies share."""
