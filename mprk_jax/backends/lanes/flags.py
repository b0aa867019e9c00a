"""Which values of a program depend on the member."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

from mprk_jax.backends.jaxprs import Jaxpr, inlined, loop_parts, opened
from mprk_jax.backends.parameters import Shortcuts

Flags = list[bool]
"""Which of some values have the batch axis."""

_entered = Shortcuts()
"""`function()` tells whether the programs that the primitive holds can be run on the lanes."""

for _names, _keys in {
    "jit pjit remat2 checkpoint": "jaxpr",
    "closed_call core_call eval_jaxpr custom_jvp_call": "call_jaxpr",
    "custom_linear_solve": "const_lengths jaxprs",
    "sealed": "jaxpr levels call",
    "cond": "branches branches_platforms",
    "scan": "jaxpr length reverse",
}.items():
    _entered(_names, _keys)(lambda: True)


@_entered("while", "cond_nconsts body_nconsts body_jaxpr")
def _has_one_test(*, cond_jaxpr: Jaxpr) -> bool:
    """A loop from `vmap` may have one for each entry."""
    return not opened(cond_jaxpr)[0].outvars[0].aval.shape


def is_entered(eqn: JaxprEqn) -> bool:
    """Whether this is a call, a choice or a loop that is not left to `vmap`."""
    return bool(_entered.apply(eqn.primitive.name, eqn.params))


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
        if not is_entered(eqn):
            return [True] * len(eqn.outvars)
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
