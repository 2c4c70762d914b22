"""A system in an unbounded, even habitat: its linear theory and its waves."""
