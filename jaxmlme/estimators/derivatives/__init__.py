"""Derivatives of the estimate, from its optimality conditions."""
