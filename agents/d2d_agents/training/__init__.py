"""One loop that validates, logs and saves, and what it needs of a recipe."""
