"""What the command says of a fit: its analysis, its record, and the formats that show it."""
