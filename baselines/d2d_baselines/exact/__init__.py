"""The parts of `optimal`: its budget, the search for packages and the set-partitioning problem. Not public."""
