"""From tallies to a dataset, and from that to tables, plots and files."""
