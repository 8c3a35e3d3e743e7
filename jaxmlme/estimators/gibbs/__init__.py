"""The default solver: Newton's method along the Gibbs path."""
