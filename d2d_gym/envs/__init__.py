"""The environments. A `Simulator` holds the episodes; `gym_env` and `vector_env` adapt it to Gymnasium."""
