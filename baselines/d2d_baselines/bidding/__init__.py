"""The compiled parts of the baselines that place pairs by their bids."""
