"""An env and a policy become transitions."""
