"""Agents whose network gives the choices itself, with no search. PPO trains them."""
