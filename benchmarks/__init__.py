"""Side-by-side timings. Each comparison first checks that both sides reach the same answer."""
