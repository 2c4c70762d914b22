"""A system on a mesh: its reactions, Jacobians, conserved totals and split steps."""
