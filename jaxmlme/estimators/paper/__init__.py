"""The three algorithms of Teo et al."""
