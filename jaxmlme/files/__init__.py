"""From bytes to text, rows, numbers and arrays, within limits. Nothing here knows any physics."""
