"""The callback and the adapters for Stable-Baselines3. Nothing else imports SB3 or PyTorch."""
