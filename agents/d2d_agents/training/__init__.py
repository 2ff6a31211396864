"""Training: one loop that validates, logs and saves, and the recipes that it drives."""
