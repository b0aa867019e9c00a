"""A model's own functions, which are written out where they are called.

libsbml's converter would copy an argument for each use of it. Here the uses share it.
"""

import graphlib
from collections.abc import Iterable, Iterator

import libsbml

from mprk_jax.formats.sbml.errors import describe
from mprk_jax.formats.sbml.mathml import translate
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import MAX_OPERATIONS, Expression, symbol
from mprk_jax.formulae.operators import check_count
from mprk_jax.models.description import rate_of

MAX_FUNCTION_SIZE = 20_000


class Functions:
    """Calls the functions of a model by name, on expressions."""

    def __init__(self, definitions: Iterable[libsbml.SBase]) -> None:
        defined = {x.getId(): x for x in definitions if x.isSetBody()}
        parts = {name: list(_called(x.getBody())) for name, x in defined.items()}
        try:
            graph = {name: defined.keys() & called for name, called in parts.items()}
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError as error:
            raise ValueError(f"The {describe(defined[error.args[1][0]])} calls itself.") from None
        self._sizes, self._spent = dict[str, int](), 0
        for name in order:
            self._sizes[name] = sum(self._sizes.get(x, 1) for x in parts[name])
            if self._sizes[name] > MAX_FUNCTION_SIZE:
                raise ValueError(
                    f"The {describe(defined[name])} has more than {MAX_FUNCTION_SIZE:,} operations "
                    "with those of the functions that it calls, which is the limit."
                )
        self._bodies: dict[str, tuple[list[str], Expression]] = {}
        for name in order:
            x = defined[name]
            arguments = [x.getArgument(i).getName() for i in range(x.getNumArguments())]
            body = translate(x.getBody(), describe(x), self)
            for other in ex.ids([body]):
                if (other := ex.owner(other)) not in arguments:
                    raise ValueError(f"The {describe(x)} reads {other!r}, which is no argument.")
            self._bodies[name] = arguments, body

    def __call__(self, name: str, given: list[Expression], where: str) -> Expression:
        if name not in self._bodies:
            raise ValueError(f"The {where} calls {name!r}, but no such function is defined.")
        arguments, body = self._bodies[name]
        check_count(name, given, (len(arguments),), where)
        self._spent += self._sizes[name]
        if self._spent > MAX_OPERATIONS:
            raise ValueError(f"The {where} passes the limit of {MAX_OPERATIONS:,} operations.")
        parts = {}
        for argument, x in zip(arguments, given, strict=True):
            parts[symbol(argument)] = x
            parts[rate_of(argument)] = rate_of(x.value if x.operation == "id" else "(a_formula)")
        return ex.replace([body], parts)[0]


def _called(tree: libsbml.ASTNode) -> Iterator[str]:
    """For each node of a libsbml tree, the function that it calls, or else nothing."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(map(node.getChild, range(node.getNumChildren())))
        yield node.getName() if node.isUserFunction() else ""
