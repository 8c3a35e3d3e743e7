"""The stages of reading a table. `pipeline.py` lists them in order."""
