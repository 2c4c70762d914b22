"""The loops of `age-sis`: its second-order sweep, and the terms and solves of Kim's scheme."""
