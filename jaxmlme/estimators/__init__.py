"""The estimate, its result type, one file per method, and one derivative rule."""
