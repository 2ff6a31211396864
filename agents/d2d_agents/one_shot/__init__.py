"""The agent for the one-shot ids: its inputs, its network and the ways to train it."""
