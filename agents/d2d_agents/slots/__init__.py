"""Agents for the ids over slots, which learn from the reward alone."""
