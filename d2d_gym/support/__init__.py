"""Helpers that know nothing of radio. All four packages may use them. Not public."""
