"""Pictures of a drop. Matplotlib is loaded only when one is drawn."""
