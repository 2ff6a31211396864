"""Running policies on a suite, beside its optima."""
