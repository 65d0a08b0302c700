"""A series becomes an interval."""
