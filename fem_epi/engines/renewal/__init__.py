"""`infection-age`, by its renewal equation."""
