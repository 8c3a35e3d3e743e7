"""Files that are not tables: Kwiat's, Qiskit's, JSON dictionaries and NumPy archives."""
