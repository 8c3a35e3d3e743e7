"""Other people's files, to a measurement and counts."""
