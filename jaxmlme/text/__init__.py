"""Results as text. Each module lists the fields that it reads, and imports no result."""
