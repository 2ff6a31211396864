"""The parts of `optimal`: its budget, the search for packages and the set-partitioning problem. Not public.

A *package* is the set of pairs that send on one channel, each at its power level. An assignment is one package for each
channel, and each package is a *column* of the set-partitioning problem.
"""
