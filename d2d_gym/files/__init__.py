"""Reading and writing cells."""
