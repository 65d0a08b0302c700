"""Results become files and plots."""
