"""The compiled search for packages."""
