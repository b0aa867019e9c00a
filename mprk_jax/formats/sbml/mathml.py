"""From libsbml's tree of a formula to an expression."""

import math
from collections.abc import Callable

import libsbml

from mprk_jax.files.mistakes import Unsupported
from mprk_jax.formulae.expression import (
    FALSE,
    TIME,
    TRUE,
    Expression,
    fold,
    number,
    symbol,
)
from mprk_jax.formulae.operators import OPERATORS, check_count
from mprk_jax.models.description import rate_of

Call = Callable[[str, list[Expression], str], Expression]
"""Gives the value of a model's function, from its name, its arguments and where it is called."""


def translate(tree: libsbml.ASTNode, where: str, call: Call) -> Expression:
    """The libsbml `ASTNode` as an expression in ids. A message names `where` it stands."""
    trees, children = [tree], []
    for node in trees:
        below = _operands(node)
        children.append(range(len(trees), len(trees) + len(below)))
        trees.extend(below)

    def combine(i: int, operands: list[Expression]) -> Expression:
        return _translate(trees[i], operands, where, call)

    return fold([0], children.__getitem__, combine)[0]


def _operands(node: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """The children, with the pairs into which libsbml splits a long sum or product undone."""
    kind, later = node.getType(), list[libsbml.ASTNode]()
    while True:
        below = [node.getChild(i) for i in range(node.getNumChildren())]
        if kind not in (libsbml.AST_PLUS, libsbml.AST_TIMES) or not below:
            return below + later[::-1]
        if below[0].getType() != kind:
            return below + later[::-1]
        node = below[0]
        later.extend(below[:0:-1])


def _translate(node: libsbml.ASTNode, x: list[Expression], where: str, call: Call) -> Expression:
    kind, name = node.getType(), node.getName()
    if node.isNumber():
        if kind == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
            digits, _, power = repr(node.getMantissa()).partition("e")  # Rounds only once.
            return number(float(f"{digits}e{int(power or 0) + node.getExponent()}"))
        return number(node.getValue())
    if kind == libsbml.AST_NAME:
        if not (name := (name or "").strip()).isidentifier():
            raise ValueError(f"The {where} names the unknown id {name!r}.")
        return symbol(name)
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    if kind == libsbml.AST_FUNCTION:
        return call(name, x, where)
    if kind == libsbml.AST_FUNCTION_RATE_OF:
        if len(x) != 1 or x[0].operation != "id":
            raise ValueError(f"`rateOf` takes one id, but the {where} gives it something else.")
        return rate_of(x[0].value)
    if kind not in _OPERATIONS:
        feature = "delay" if kind == libsbml.AST_FUNCTION_DELAY else name or "lambda"
        raise Unsupported(f"The model uses `{feature}`, which is not supported: {where}.")
    counts, build = _OPERATIONS[kind]
    check_count(name or node.getOperatorName(), x, counts, where)
    return build(*x)


_CONSTANTS = {
    libsbml.AST_NAME_TIME: TIME,
    libsbml.AST_NAME_AVOGADRO: number(6.02214179e23),  # As SBML Level 3 fixes it.
    libsbml.AST_CONSTANT_E: number(math.e),
    libsbml.AST_CONSTANT_PI: number(math.pi),
    libsbml.AST_CONSTANT_TRUE: TRUE,
    libsbml.AST_CONSTANT_FALSE: FALSE,
}
_OPERATIONS = {getattr(libsbml, f"AST_{name}"): how for name, how in OPERATORS.items()}
