"""Random declarations of `compartments`, and a plain solver to judge them by. Nothing here imports the package.

`generator` writes cases, `reference` solves them, and `verdicts` sets a result beside that answer. The solver reads a
case's `model` and `formulas`, lays out `grids`, assembles the `equations`, and finds `thresholds`, `states` and `runs`.
"""
