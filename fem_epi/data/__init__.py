"""Numbers, expressions, functions, tables and maps as rates; settings that are declared once."""
