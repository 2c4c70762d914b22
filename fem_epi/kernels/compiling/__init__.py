"""How loops are compiled and cached, and the vector arithmetic that they are written in."""
