"""Pictures of a cell. Matplotlib is loaded only when one is drawn."""
