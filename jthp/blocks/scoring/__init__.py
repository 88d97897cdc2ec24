"""The last stage of the signal path: from what the receivers got to the metrics."""
