"""How each family of models is discretised, behind `interface`."""
