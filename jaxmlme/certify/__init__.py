"""What the data prove: bounds, entanglement, uniqueness and error bars."""
