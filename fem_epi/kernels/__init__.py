"""Vector lanes and the compiled loops. All else passes plain arrays to them."""
