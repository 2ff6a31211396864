"""A drop over time: the settings of its slots, whole episodes, and what an allocator may know in each slot."""
