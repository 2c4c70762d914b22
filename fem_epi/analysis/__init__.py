"""The tasks, each written once for every model, and the errors of their answers."""
