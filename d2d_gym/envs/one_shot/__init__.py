"""The environments in which an episode is one assignment on one drop."""
