"""Numbers, expressions, functions and tables, and the declaration of settings."""
