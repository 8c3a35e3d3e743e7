"""One data set as a likelihood problem, and what can be checked about any state for it."""
