"""States, channels and their figures of merit, with no measurement in sight."""
