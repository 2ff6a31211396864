"""The environments. A `Batch` holds the episodes; `single` and `vectorised` adapt it to Gymnasium's two APIs."""
