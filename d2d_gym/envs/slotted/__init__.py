"""The environments in which an episode is a drop that is played slot by slot."""
