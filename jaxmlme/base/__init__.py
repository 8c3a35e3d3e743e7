"""Checks of arguments, statuses, text, atomic output, and the two tables of switches."""
