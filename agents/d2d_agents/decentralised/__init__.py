"""Agents that each pair runs on its own measurements."""
