"""C++ kernels for the CPU, each beside its twin in JAX. Only this package makes foreign calls."""
