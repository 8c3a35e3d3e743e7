"""Semidefinite programs: a linear form with two back ends, and a cone's nearest state for bets."""
