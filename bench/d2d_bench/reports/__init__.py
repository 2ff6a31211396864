"""What an evaluation found: its figures, tables, plots and files."""
