"""A case's expressions, evaluated by Python itself, and the places where they jump or have a bump."""

import ast
from functools import cache, reduce

import numpy as np

NAMES = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "where", "pi")}


class _UnchainComparisons(ast.NodeTransformer):
    """Arrays cannot take `1 < a < 2`, so it becomes `(1 < a) & (a < 2)`."""

    def visit_Compare(self, node):
        sides = [node.left, *node.comparators]
        tests = [ast.Compare(sides[i], [test], [sides[i + 1]]) for i, test in enumerate(node.ops)]
        return reduce(lambda left, right: ast.BinOp(left, ast.BitAnd(), right), tests)


def _names(tree):
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} - set(NAMES)


def _constant(tree):
    return eval(ast.unparse(tree), dict(NAMES))


class Formula:
    def __init__(self, text):
        self._tree = ast.fix_missing_locations(_UnchainComparisons().visit(ast.parse(text, mode="eval")))
        self._code = compile(self._tree, text, "eval")
        self._globals = dict(NAMES)
        self.names = _names(self._tree)

    def __call__(self, values):
        return eval(self._code, self._globals, values)

    def jumps(self, variable, end):
        """From comparisons of a number with `variable`, or with `variable % period`."""
        found = []
        for node in ast.walk(self._tree):
            if isinstance(node, ast.Compare) and variable in _names(node):
                number, side = sorted([node.left, *node.comparators], key=lambda tree: variable in _names(tree))
                match side:
                    case ast.Name():
                        found.append(_constant(number))
                    case ast.BinOp(ast.Name(), ast.Mod(), period):
                        starts = np.arange(0, end, _constant(period))
                        found += [*starts, *(starts + _constant(number))]
                    case _:
                        raise NotImplementedError(f"cannot tell where {ast.unparse(node)} changes")
        return found

    def bumps(self, variable):
        """Points across each feature that is written with `(variable - centre)/width`."""
        found = []
        for node in ast.walk(self._tree):
            match node:
                case ast.BinOp(ast.BinOp(ast.Name(name), ast.Sub(), centre), ast.Div(), width) if name == variable:
                    found += list(_constant(centre) + _constant(width) * np.array([-4, -2.2, -1, 0, 1, 2.2, 4]))
        return found


@cache
def formula(value):
    return Formula(str(value).replace("^", "**"))
