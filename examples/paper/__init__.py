"""The experiments of Zeng, Zhang and Shao (2026)."""
