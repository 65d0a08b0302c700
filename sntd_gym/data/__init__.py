"""Transitions and episodes: all that a source gives, and all that the estimators see."""
