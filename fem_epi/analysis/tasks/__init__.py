"""The tasks, each written once for all engines."""
