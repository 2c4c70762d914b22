"""Kim's scheme, exactly as in the paper, and what is peculiar to it."""
