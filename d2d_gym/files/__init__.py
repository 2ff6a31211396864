"""Drops and traces in files: our own formats, and users' gains and positions."""
