"""The references for a cell over time, and the bound that none can pass."""
