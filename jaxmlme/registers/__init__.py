"""Records of any number of qubits, in which nothing has size 2^n."""
