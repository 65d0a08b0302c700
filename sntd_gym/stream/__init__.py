"""An env, a policy and features become transitions."""
