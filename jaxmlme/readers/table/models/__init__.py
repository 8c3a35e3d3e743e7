"""The stage that turns columns with known roles into a measurement and its counts."""
