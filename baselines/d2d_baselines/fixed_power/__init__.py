"""The compiled search and proof for drops with fixed powers and no cellular UEs, where there is no game to play."""
