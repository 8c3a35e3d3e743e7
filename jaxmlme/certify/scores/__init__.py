"""Bounds from a record of shots, with no state: each shot gets a score, whose mean is bounded."""
