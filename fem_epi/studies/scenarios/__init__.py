"""Scenarios: what some changes to a case would do, with the uncertainty of its parameters."""
