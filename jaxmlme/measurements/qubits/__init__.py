"""Measurements that act on each qubit or site on its own."""
