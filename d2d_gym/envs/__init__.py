"""The environments. A `Simulator` holds the episodes; `single` and `vectorised` adapt it to Gymnasium's two APIs."""
