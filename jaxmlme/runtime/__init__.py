"""How programs run: batching, compiling, devices and progress. It knows no physics."""
