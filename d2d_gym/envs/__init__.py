"""The environments. `Simulator` holds the episodes; each env class adapts it to one API."""
