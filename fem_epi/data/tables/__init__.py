"""Tables by age, as they are published."""
