"""The environments that play one cell through time."""
