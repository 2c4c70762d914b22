"""`evolve` without age: its start, its steps and its front."""
