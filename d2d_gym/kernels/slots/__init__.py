"""The compiled model of slots. A user of the static ids compiles none of it."""
