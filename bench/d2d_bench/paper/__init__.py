"""The paper's simulation section, redone: its figures and its claims."""
