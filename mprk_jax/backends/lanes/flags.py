"""Which values of a program depend on the member."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from mprk_jax.backends.jaxprs import Jaxpr, inlined, loop_parts, opened

Flags = list[bool]
"""Which of some values have the batch axis."""


@dataclasses.dataclass
class Dependence:
    """With `keep_rules`, functions that have derivative rules are not looked into."""

    keep_rules: bool
    _known: dict[Any, Flags] = dataclasses.field(default_factory=dict)

    def of_program(self, program: Jaxpr, given: Flags) -> Flags:
        jaxpr = opened(program)[0]
        if (key := (jaxpr, tuple(given))) not in self._known:
            batched = {v for v, flag in zip(jaxpr.invars, given, strict=True) if flag}

            def has(variables: Sequence[Any]) -> Flags:
                return [not isinstance(v, Literal) and v in batched for v in variables]

            for eqn in jaxpr.eqns:
                made = self.of_equation(eqn, has(eqn.invars))
                batched.update(v for v, flag in zip(eqn.outvars, made, strict=True) if flag)
            self._known[key] = has(jaxpr.outvars)
        return self._known[key]

    def of_equation(self, eqn: JaxprEqn, given: Flags) -> Flags:
        name = eqn.primitive.name
        if not any(given):
            return [False] * len(eqn.outvars)
        if call := inlined(eqn, self.keep_rules):
            return self.of_program(call[0], [given[i] for i in call[1]])
        if name == "cond" and not given[0]:
            branches = [self.of_program(branch, given[1:]) for branch in eqn.params["branches"]]
            return [any(column) for column in zip(*branches, strict=True)]
        if name == "scan":
            (body, start, count), carry = loop_parts(eqn), self.of_carry(eqn, given)
            return (
                carry
                + self.of_program(body, given[:start] + carry + given[start + count :])[count:]
            )
        if name == "while" and not self.stops_apart(eqn, given):
            return self.of_carry(eqn, given)
        return [True] * len(eqn.outvars)

    def of_carry(self, eqn: JaxprEqn, given: Flags) -> Flags:
        """What a loop carries, among the members that are still in it."""
        (body, start, count), skip = loop_parts(eqn), eqn.params.get("cond_nconsts", 0)
        carry = given[start : start + count]
        made = self.of_program(body, given[skip:])
        grown = [a or b for a, b in zip(carry, made, strict=False)]
        return (
            carry
            if grown == carry
            else self.of_carry(eqn, given[:start] + grown + given[start + count :])
        )

    def stops_apart(self, eqn: JaxprEqn, given: Flags) -> bool:
        tested = given[: eqn.params["cond_nconsts"]] + self.of_carry(eqn, given)
        return self.of_program(eqn.params["cond_jaxpr"], tested)[0]
