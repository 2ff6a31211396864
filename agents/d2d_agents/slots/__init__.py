"""The central agents for the slotted ids, which learn from the reward alone."""
