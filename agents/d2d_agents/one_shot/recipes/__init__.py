"""The recipes that train the one-shot network."""
