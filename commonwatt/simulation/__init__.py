"""Enrolling a community, running it and writing its results."""
