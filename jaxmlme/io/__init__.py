"""Files to a measurement and counts, and results to files."""
