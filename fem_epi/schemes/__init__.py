"""How each model is discretised. `interface` says what the tasks may ask of a scheme."""
