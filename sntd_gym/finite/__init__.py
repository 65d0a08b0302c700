"""Ground truth: finite MDPs, exact targets and coverage studies."""
