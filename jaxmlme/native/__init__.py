"""C++ kernels for the CPU, each beside its twin in JAX. Only this room knows the foreign call."""
