"""What was measured: the public classes, and their model of operators, noise and system."""
