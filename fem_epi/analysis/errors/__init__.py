"""The estimates of the errors, and the choice of the steps."""
