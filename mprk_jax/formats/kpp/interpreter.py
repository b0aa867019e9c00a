"""Inline code as formulae. Both sides of a condition are followed, and their results merged."""

import copy
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from jaxtyping import ArrayLike

from mprk_jax.files.mistakes import Place
from mprk_jax.formats.kpp import code, laws
from mprk_jax.formats.kpp import values as vs
from mprk_jax.formats.kpp.code import MAX_NESTING, Statement
from mprk_jax.formats.kpp.scopes import SPECIES, Memory, Scope, State
from mprk_jax.formats.kpp.values import NAN, Pair, Value, Whole, known, real
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import TRUE, Expression, apply, number
from mprk_jax.formulae.operations import Supplied

MAX_STATEMENTS, PER_EQUATION = 100_000, 100
"""So many may be followed, with loops and calls written out, and so many more for each equation."""

Ways = dict[str, tuple[Expression, State]]
"""By how a block is left ("" at its end), the condition for that and the state there."""

_READ_ONLY = "MCM_CONSTANTS", "UPDATE_SUN"
"""Absent routines that are known to leave their arguments alone."""

_TRAPS = {
    "C": r"\^|(?<![\w.+-])0\d+(?![\d.eE])|\babs(?=\s*\()",
    "MATLAB": r"\^\s*[-\w.]+\s*\.?\^",
}
"""An exclusive or, an octal number, the size of a whole number, and powers read from the left."""


class TooLong(Exception):
    """It is no `ValueError`, so that nothing takes it for the fault of one formula."""


class Interpreter:
    """Follows statements, and works out formulae.

    Attributes:
        routines: those of the files, by their names in capitals.
        constants: the rate constants of the equations so far, which `RCONST(n)` reads.
    """

    def __init__(
        self, memory: Memory, language: str, functions: Mapping[str, Callable[..., ArrayLike]]
    ) -> None:
        self.memory, self._language = memory, language
        self.routines, self.constants = dict[str, code.Routine](), list[Expression]()
        self._supplied = {name.upper(): Supplied(name, x) for name, x in functions.items()}
        self._left, self._place = MAX_STATEMENTS, Place("", 0)

    def phase(self, statements: Sequence[Statement], state: State) -> None:
        """Follow all the code of `INIT`, or that of `RCONST`."""
        ways = self._block(statements, self.memory.main, state)
        if strays := ways.keys() - {"", "return"}:
            raise self._place.mistake(f"the code may {strays.pop()} here, outside any function.")
        state = self._merged(*ways.values())[1]
        self.memory.constants["CFACTOR "] = state.pop("CFACTOR", self.read("CFACTOR", {}))
        self.memory.variables.end_phase({key: real(x) for key, x in state.items()})

    def formula(self, text: str, place: Place, state: State | None = None) -> Expression:
        """One in KPP's own sections, where every literal is a double."""
        self._left, self._place, scope = (
            self._left + PER_EQUATION,
            place,
            copy.copy(self.memory.main),
        )
        scope.truncates = False
        try:
            return ex.as_number(real(self._value(text, scope, {} if state is None else state)))
        except ValueError as error:
            raise _placed(error, place) from None

    def read(self, name: str, state: State) -> Expression:
        return real(self.memory.read(name, None, self.memory.main, state))

    def _value(self, text: str, scope: Scope, state: State) -> Value:
        is_code = scope.truncates or self._language != "C"
        if is_code and (trap := re.search(_TRAPS.get(self._language, "(?!)"), text)):
            raise ValueError(f"`{trap[0]}` does not mean in {self._language} what it seems to.")
        return self._run(vs.steps_of(text, self._language), scope, state)[0]

    def _run(self, steps: Iterable, scope: Scope, state: State) -> list[Value]:
        stack: list[Value] = []
        for kind, name, count in steps:
            x = stack[len(stack) - count :]
            del stack[len(stack) - count :]
            if kind == "number":
                stack.append(Whole(number(name)) if name.isdigit() else number(name))
            elif kind == "name":
                stack.append(
                    None if name == vs.OPEN else self.memory.read(name, None, scope, state)
                )
            elif kind == "operator":
                stack.append(vs.operate(name, x, scope.truncates))
            else:
                stack.append(self._call(name, x, scope, state))
        return stack

    def _call(self, name: str, x: list[Value], scope: Scope, state: State) -> Value:
        """The caller's functions come first, then the files', and then the built-in ones."""
        memory, upper = self.memory, name.upper()
        is_local = memory.owner(name, scope).depth and memory.is_array(name, scope)
        if upper in self._supplied and not is_local:
            given = (
                self.read(y.label, state) if isinstance(y, Whole) and y.species else real(y)
                for y in x
            )
            return laws.supplied(self._supplied[upper], list(given))
        if (routine := self.routines.get(upper)) and not is_local:
            if routine.result is None:
                raise ValueError(f"{name!r} is a subroutine, and has no value.")
            return self._enter(routine, x, scope, state)[0]
        if memory.is_array(name, scope) or (
            memory.is_species(name, scope) and self._is_index(x, name)
        ):
            return memory.read(name, x, scope, state)
        if upper == "RCONST":
            if len(x) != 1 or known(x[0]) not in range(1, len(self.constants) + 1):
                raise ValueError(
                    "`RCONST` may only be read for an earlier equation, by its number."
                )
            return self.constants[(known(x[0]) or 0) - 1]
        if (found := vs.intrinsic(name.lower(), x, self._language)) is not None:
            return found
        if build := laws.find(name, len(x), lambda name: self.read(name, state)):
            return vs.each(lambda *y: build(*map(real, y)), x)
        if self._is_index(x, name):
            return memory.read(name, x, scope, state)
        return ex.derived(name, f"function {self._place.line} {self._place.file}")

    def _is_index(self, x: list[Value], array: str) -> bool:
        """Whether an undeclared name with these arguments is an array, and no function.

        A name counts as an index if Fortran would take it for an integer, as it does those from I
        to N, or if it is one of WRF-Chem's.
        """

        def is_index(y: Value) -> bool:
            if isinstance(y, Whole | Pair):
                return True
            label = "" if not isinstance(y, Expression) else self.memory.label(y)
            return bool(
                re.match(r"(?i)[I-N]|Pj_", label) or (label and array.upper() in ("J", *SPECIES))
            )

        return bool(x) and all(map(is_index, x))

    def _enter(
        self, routine: code.Routine, x: list[Value], scope: Scope, state: State
    ) -> tuple[Value, Scope, State]:
        """Its value, and its names and the state as it leaves them."""
        if scope.depth >= MAX_NESTING // 2:
            raise ValueError(f"the calls of {routine.name!r} are nested too deeply.")
        if len(x) != len(routine.arguments) and not isinstance(routine.body[0], code.Unread):
            raise ValueError(
                f"`{routine.name}` takes {len(routine.arguments)} arguments, but has {len(x)}."
            )
        is_pure = scope.is_pure or routine.result is not None
        own, state, caller = (
            Scope(scope.depth + 1, self._language, is_pure=is_pure),
            dict(state),
            self._place,
        )
        own.names |= set(map(own.fold, [*routine.arguments, routine.result or ""]))
        for name, value in zip(routine.arguments, x, strict=False):
            if isinstance(value, Expression | Whole):
                state[own.key(name)] = value
            else:
                self.memory.write(name, None, value, own, state, routine.place)
        result = own.key(routine.result or "")
        state[result] = NAN
        ways = self._block(routine.body, own, state)
        if "stop" in ways:
            if routine.result is None:
                raise ValueError(f"{routine.name!r} may stop the program.")
            ways["stop"][1][result] = NAN
        state, self._place = self._merged(*ways.values())[1], caller
        value = self.memory.read(routine.result, None, own, state) if routine.result else None
        if value is NAN:
            raise routine.place.mistake(f"the function {routine.name!r} never sets its value.")
        return value, own, state

    def _block(self, statements: Sequence[Statement], scope: Scope, state: State) -> Ways:
        return self._in_turn(
            (lambda state, x=x: self._statement(x, scope, state) for x in statements), state
        )  # type: ignore[misc]

    def _in_turn(self, parts: Iterable[Callable[[State], Ways | None]], state: State) -> Ways:
        """Each part changes the state in place, or else gives the ways in which it is left."""
        ways, reached = Ways(), TRUE
        for part in parts:
            if (own := part(state)) is None:
                continue
            for kind, (condition, end) in own.items():
                if kind:
                    way = _both(reached, condition), end
                    ways[kind] = self._merged(ways[kind], way) if kind in ways else way
            if "" not in own:
                return ways
            reached, state = _both(reached, own[""][0]) if len(own) > 1 else reached, own[""][1]
        return ways | {"": (reached, state)}

    def _merged(self, *ways: tuple[Expression, State]) -> tuple[Expression, State]:
        *others, (either, state) = ways
        variables = self.memory.variables
        for condition, own in reversed(others):
            merged = dict(state)
            for key in [x for x in own | state if own.get(x) is not state.get(x)]:
                if key[0].isdigit() or key == "CFACTOR":
                    kept = self.read(key, {}) if key == "CFACTOR" else own.get(key) or state[key]
                    merged[key] = vs.chosen(condition, own.get(key, kept), state.get(key, kept))
                    continue
                kept = variables.kept(key, condition if key in own else either)
                value = real(vs.chosen(condition, own.get(key, kept), state.get(key, kept)))
                merged[key] = variables.version(key, value, self._place)
            either, state = apply("logical_or", condition, either), merged
        return either, state

    def _statement(self, x: Statement, scope: Scope, state: State) -> Ways | None:
        self._place, self._left = x.place, self._left - 1
        if self._left < 0:
            raise TooLong(x.place)
        try:
            match x:
                case code.Assign():
                    self._assign(x.target, self._tried(x.value, scope, state), scope, state)
                case code.Declare():
                    scope.is_implicit |= not x.items and bool(x.is_whole)
                    for item in x.items:
                        self._declare(x, item, scope, state)
                case code.Data():
                    self._data(x, scope, state)
                case code.If():
                    return self._branch(x, scope, state)
                case code.Loop():
                    return self._loop(x, scope, state)
                case code.Jump():
                    return {x.kind: (TRUE, state)}
                case code.Call():
                    self._subroutine(x, scope, state)
                case code.Unread():
                    raise ValueError(f"{x.text[:60]!r} cannot be read as a formula.")
        except ValueError as error:
            raise _placed(error, x.place) from None
        return None

    def _tried(self, text: str, scope: Scope, state: State) -> Value:
        """In the main code, a formula that cannot be read leaves its variable to the caller."""
        place = self._place
        try:
            return self._value(text, scope, state)
        except ValueError as error:
            if scope.depth:
                raise
            self._place = place
            return vs.unreadable(_placed(error, place))

    def _assign(self, target: str, value: Value, scope: Scope, state: State) -> None:
        *inner, (kind, name, _) = vs.steps_of(target, self._language)
        index = self._run(inner, scope, state) if kind == "call" else None
        self.memory.write(name, index, value, scope, state, self._place)

    def _declare(self, x: code.Declare, item: code.Item, scope: Scope, state: State) -> None:
        memory, name = self.memory, scope.fold(item.name)
        is_set = scope.depth and (name in scope.shapes or scope.key(name) in state)
        given = (
            memory.read(name, None, scope, state) if is_set and name not in scope.declared else None
        )
        if scope.depth or name not in ("TIME", "TEMP", "SUN", "CFACTOR", "RCONST"):
            scope.names.add(name)
        elif item.value and self._language == "C":
            raise ValueError(f"this declares a second {item.name!r}, which hides KPP's own.")
        scope.wholes |= {name} if x.is_whole else set()
        scope.reals |= {name} if x.is_whole is False else set()
        value = item.value and self._tried(item.value, scope, state)
        if item.bounds is not None:
            count = next(
                (len(y) for y in (value, given) if isinstance(y, list)), int(given is not None)
            )
            scope.shapes[name] = self._shape(item.bounds, count, scope, state)
            scope.declared |= {name} if given is None or given is NAN else set()
        if given is not None and given is not NAN and (x.is_whole is not None or item.bounds):
            size = len(memory.keys(name, scope)) if isinstance(given, list) else 0
            memory.write(
                name,
                None,
                given[:size] if isinstance(given, list) else given,
                scope,
                state,
                x.place,
            )
        if not value:
            return
        if x.is_constant and not scope.depth:
            keys, cast = memory.keys(name, scope), vs.whole if name in scope.wholes else real
            entries = value if isinstance(value, list) else [value] * len(keys)
            memory.constants |= {key: cast(y) for key, y in zip(keys, entries, strict=True)}
            if isinstance(constant := memory.constants.get(name), Whole):
                memory.constants[name] = constant._replace(label=item.name)
        elif scope.depth or item.bounds is None or isinstance(value, list) or known(value) != 0:
            memory.write(item.name, None, value, scope, state, x.place)  # A host fills the others.
        scope.saved |= {name} if scope.depth and self._language.startswith("F") else set()

    def _shape(
        self, bounds: list[str], count: int, scope: Scope, state: State
    ) -> list[range] | None:
        """An array whose size is left open has the `count` of entries that it is given."""
        shape = []
        for text in bounds:
            bound = Pair(None, None) if text in ("*", ":") else self._value(text, scope, state)
            low, high = bound if isinstance(bound, Pair) else (None, bound)
            first = 1 if low is None else known(low)
            last = known(high) if high is not None else (first or 0) + count - 1
            if first is None or last is None or last < first or (high is None and len(bounds) > 1):
                return None
            shape.append(range(first, last + 1))
        return shape

    def _data(self, x: code.Data, scope: Scope, state: State) -> None:
        entries: list = []
        for text in x.values:
            repeats, star, single = text.rpartition("*")
            count = known(self._value(repeats, scope, state)) if star else 1
            if count is None or count + len(entries) > MAX_STATEMENTS:
                raise ValueError("the count of these values is not known, or is past the limit.")
            entries += [self._value(single, scope, state)] * count
        for target in x.targets:
            *inner, (kind, name, _) = vs.steps_of(target, self._language)
            index = self._run(inner, scope, state) if kind == "call" else None
            size = len(self.memory.keys(name, scope, index))
            given = entries[:size] if self.memory.is_array(name, scope) else [*entries, None][0]
            self.memory.write(name, index, given, scope, state, x.place)
            del entries[:size]
        if entries:
            raise ValueError("there are more values than variables.")

    def _branch(self, x: code.If, scope: Scope, state: State) -> Ways | None:
        if not x.then and not x.otherwise:
            return None
        condition = ex.as_truth(real(self._tried(x.condition, scope, state)))
        if condition.operation == "number":
            return self._block(x.then if condition.value else x.otherwise, scope, state)
        ways = Ways()
        for body, own in ((x.then, condition), (x.otherwise, apply("logical_not", condition))):
            for kind, (inner, end) in self._block(body, scope, dict(state)).items():
                way, self._place = (_both(own, inner), end), x.place
                ways[kind] = self._merged(ways[kind], way) if kind in ways else way
        return ways

    def _loop(self, x: code.Loop, scope: Scope, state: State) -> Ways:
        counts, after = self._counts(x, scope, state)

        def count(state: State, value: Whole | None) -> None:
            if scope.depth:
                scope.names.add(scope.fold(x.name))
            place = state if scope.depth else self.memory.constants
            place.pop(scope.key(x.name), None)
            place.update({scope.key(x.name): value} if value else {})

        def turns() -> Iterator[Callable[[State], Ways | None]]:
            for value in counts:
                yield lambda state, value=value: count(state, value)  # type: ignore[misc]
                yield lambda state: self._resumed(self._block(x.body, scope, state), "cycle")
            yield lambda state: count(state, after if scope.depth else None)

        ways = self._resumed(self._in_turn(turns(), state), "exit")
        if not scope.depth:
            self.memory.constants.pop(scope.key(x.name), None)
            for _, end in ways.values():
                lost = vs.unreadable(x.place.mistake(f"{x.name!r} is read after its loop."))
                self.memory.write(x.name, None, lost, scope, end, x.place)
        return ways

    def _counts(self, x: code.Loop, scope: Scope, state: State) -> tuple[list[Whole], Whole | None]:
        """The values of the counter, and its value afterwards."""
        bounds = [self._value(text, scope, state) for text in (x.first, x.last, x.step)]
        first, last, step = map(known, bounds)
        if first is None or last is None or not step:
            raise ValueError("the number of turns of this loop depends on an input.")
        counts = range(first, last + (0 if x.open else 1 if step > 0 else -1), step)
        self._left -= abs(last - first) // abs(step)
        if self._left < 0:
            raise TooLong(x.place)
        members = self.memory.members.get(bounds[1].label if isinstance(bounds[1], Whole) else "")
        if members is not None and len(counts) == len(members):
            return [Whole(ex.ONE, f"ind_{name}", name) for name in members], None
        return [Whole(number(i)) for i in counts], Whole(number(first + step * len(counts)))

    def _resumed(self, ways: Ways, kind: str) -> Ways:
        """With this `kind` of jump ending here."""
        ending = [ways.pop(key) for key in (kind, "") if key in ways]
        return ways | {"": self._merged(*ending)} if ending else ways

    def _subroutine(self, x: code.Call, scope: Scope, state: State) -> None:
        memory, routine = self.memory, self.routines.get(x.name.upper())
        variables = [
            name for name in x.arguments if re.fullmatch(r"[A-Za-z_]\w*\s*([(\[].*)?", name)
        ]
        if routine is None:
            cause = x.place.mistake(f"the routine {x.name!r}, which no file holds, may set it.")
            for name in () if x.name.upper() in _READ_ONLY else variables:
                is_called = "(" in name and not memory.is_array(
                    name.partition("(")[0].strip(), scope
                )
                if name.upper() in SPECIES or (scope.depth and not is_called):
                    raise ValueError(
                        f"the routine {x.name!r}, which no file holds, may set {name}."
                    )
                if not is_called and memory.is_set(name, state):
                    self._assign(name, vs.unreadable(cause), scope, state)
            for name in () if scope.depth else memory.variables.placeholders(state):
                self._assign(name, vs.unreadable(cause), scope, state)
            if not memory.variables.is_repeating and x.name.upper() not in _READ_ONLY:
                advice = "no file holds it. If it sets the start of a species, give that yourself."
                warnings.warn(
                    str(x.place.mistake(f"{x.name!r} is called, but {advice}")), stacklevel=2
                )
            return
        given = [self._argument(name, scope, state) for name in x.arguments]
        _, own, end = self._enter(routine, given, scope, state)
        state.update({key: y for key, y in end.items() if not key.startswith(f"{own.depth} ")})
        for name, inner, before in zip(x.arguments, routine.arguments, given, strict=True):
            after = memory.read(inner, None, own, end)
            is_shared = name in variables and (self._language != "C" or isinstance(after, list))
            if is_shared and vs.each(real, [after]) != vs.each(real, [before]):
                self._assign(name, after, scope, state)

    def _argument(self, text: str, scope: Scope, state: State) -> Value:
        """A local variable may be passed only so that it is set."""
        if text.isidentifier() and self.memory.owner(text, scope).depth:
            for key in self.memory.keys(text, scope):
                state.setdefault(key, NAN)
        return self._value(text, scope, state)


def _both(a: Expression, b: Expression) -> Expression:
    return b if a is TRUE else a if b is TRUE else apply("logical_and", a, b)


def _placed(error: ValueError, place: Place) -> ValueError:
    return error if re.match(r".*, line \d+: ", str(error)) else place.mistake(str(error))
