"""The benchmark behind `d2d-gym speed`."""
