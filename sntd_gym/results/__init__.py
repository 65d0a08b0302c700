"""The result, its table, pooling, histories and plots."""
