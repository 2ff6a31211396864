"""The compiled model of slots. A user of the one-shot ids compiles none of it."""
