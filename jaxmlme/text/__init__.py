"""Results as text. It reads their fields, and imports none of their modules."""
