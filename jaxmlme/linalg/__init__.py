"""Hermitian matrices: products, factorisations, and functions with finite derivatives."""
