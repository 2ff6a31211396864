"""The compiled parts of local search."""
