"""How programs run: batching, compiling, devices, threads and progress. No physics."""
