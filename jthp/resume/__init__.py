"""Matches a scenario to a results folder, and takes over the sums that are stored there."""
