"""Agents that learn what to ask of the search, which then makes the choices."""
