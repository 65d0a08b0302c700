"""The contrasts, and one small class for each way to estimate one."""
