"""Pauli strings, gates, channels, named states and subsystems."""
