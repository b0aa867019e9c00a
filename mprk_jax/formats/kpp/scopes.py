"""Where inline code keeps its values: local and global variables, arrays, and the species."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence

from mprk_jax.files.mistakes import Place
from mprk_jax.formats.kpp import values as vs
from mprk_jax.formats.kpp.values import NAN, Pair, Single, Value, Whole, known, real
from mprk_jax.formats.kpp.variables import Variables, key_of
from mprk_jax.formulae import expression as ex
from mprk_jax.formulae.expression import apply, number

MAX_ENTRIES = 100_000
"""Of an array that is used whole."""

State = dict[str, Single]
"""By key, what the code has set. A local variable's key begins with the depth of its call."""

Shape = list[range] | None
"""`None` if the files do not give it."""

SPECIES = "C", "VAR", "FIX", "Y"


class Scope:
    """The names of the main code, or those of one call of a routine.

    Attributes:
        truncates: whether a quotient of whole numbers is whole.
        is_pure: whether it is a function's, which may not set a global variable.
    """

    def __init__(self, depth: int, language: str, *, is_pure: bool = False) -> None:
        self.depth, self.is_pure, self.truncates = depth, is_pure, language != "MATLAB"
        self.names, self.wholes, self.shapes = set[str](), set[str](), dict[str, Shape]()
        self.is_implicit, self.reals = False, set[str]()
        """Whether names from I to N are whole numbers, but for these."""
        self.saved = set[str]()
        """The local variables that Fortran keeps from call to call, as they have a first value."""
        self.declared = set[str]()
        """The local arrays that were given nothing by the caller."""
        self._ignores_case = language.startswith("F") or not depth

    def fold(self, name: str) -> str:
        return name.upper() if self._ignores_case else name

    def key(self, name: str) -> str:
        return f"{self.depth} {self.fold(name)}" if self.depth else self.fold(name)


class Memory:
    """Reads and writes names for the interpreter.

    Args:
        species: each one's name, and whether it is integrated.
        by_name: whether a species' bare name is its amount, as in WRF-Chem.
    """

    def __init__(self, species: Mapping[str, bool], language: str, by_name: bool) -> None:
        self.variables = Variables(species, [name for name, moves in species.items() if moves])
        self.main, self.constants = Scope(0, language), dict[str, Single]()
        self._language, self._by_name, self._moves = language, by_name, species
        self._spellings = {name.upper(): name for name in species}
        self._set: dict[str, set[tuple[int, ...]]] = {}
        self.members = {
            x: [k for k in species if species[k] == (x == "VAR")] for x in ("VAR", "FIX")
        }
        self.members |= dict.fromkeys("CY", self.members["VAR"] + self.members["FIX"])

    def owner(self, name: str, scope: Scope) -> Scope:
        return scope if scope.depth and scope.fold(name) in scope.names else self.main

    def is_array(self, name: str, scope: Scope) -> bool:
        owner = self.owner(name, scope)
        return owner.fold(name) in owner.shapes

    def is_species(self, name: str, scope: Scope) -> bool:
        is_own = self.owner(name, scope).fold(name) in self.owner(name, scope).names
        return name.upper() in SPECIES and not is_own and name.upper() not in self.variables.names

    def read(self, name: str, index: list[Value] | None, scope: Scope, state: State) -> Value:
        """A variable, a whole array, or with an `index` some of its entries."""
        owner, upper = self.owner(name, scope), name.upper()
        if index is None and owner is self.main and not self.is_array(name, scope):
            if (found := self._built_in(name, state)) is not None:
                return found
            if upper in ("VAR", "FIX") and self.is_species(name, scope):
                index = [Pair(None, None)]
        if index is not None and self.is_species(name, scope):
            amounts = [
                self._get(key_of(x), "", self.main, state) for x in self._species(name, index)
            ]
            return amounts if isinstance(index[0], Pair) else amounts[0]
        if index is None and not self.is_array(name, scope):
            return self._get(owner.key(name), name, owner, state)
        if index and not any(isinstance(x, Pair) for x in index):
            return self._entry(name, index, owner, state)
        return [self._entry(name, x, owner, state) for x in self._places(name, index, owner)]

    def write(
        self,
        name: str,
        index: list[Value] | None,
        value: Value,
        scope: Scope,
        state: State,
        place: Place,
    ) -> None:
        if scope.is_pure and scope.fold(name) not in scope.names:
            if name.upper() in (
                *self.main.names,
                *SPECIES[:3] * bool(index),
                "TEMP",
                "SUN",
                "CFACTOR",
            ):
                raise ValueError(f"a function sets the global variable {name!r}.")
            scope.names.add(scope.fold(name))
        owner, is_whole_array = (
            self.owner(name, scope),
            name.upper() in SPECIES[:3] and index is None,
        )
        if self.is_species(name, scope) and (index is not None or is_whole_array):
            targets = [(key_of(x), "") for x in self._species(name, index or [Pair(None, None)])]
            if self.variables.is_repeating and any(self._moves[x[1:-1]] for x, _ in targets):
                raise ValueError("the code sets an integrated species at every evaluation.")
        elif owner is self.main and name.upper() in ("TIME", "RCONST"):
            if self.variables.is_repeating or index:
                raise ValueError(f"the code sets {name}, which is KPP's to set.")
            return
        else:
            if isinstance(value, list) and index is None and not self.is_array(name, scope):
                owner.shapes[owner.fold(name)] = [self.span(None, len(value))]
            targets = self._targets(name, index, owner)
        entries: list = value if isinstance(value, list) else [value] * len(targets)
        if len(entries) != len(targets):
            raise ValueError(
                f"{len(entries)} values are given to {len(targets)} entries of {name!r}."
            )
        if (own := owner.fold(name)) in owner.saved:
            raise ValueError(f"{name!r} is kept from one call to the next, and is changed.")
        if owner.is_implicit and own[0] in "IJKLMN" and own not in owner.reals:
            owner.wholes.add(own)
        for (key, spelling), entry in zip(targets, entries, strict=True):
            entry = vs.whole(entry) if owner.fold(name) in owner.wholes else real(entry)
            if owner is not self.main or key == "CFACTOR":
                state[key] = entry
                continue
            first = self.variables.names.setdefault(key, spelling) if spelling else ""
            if first != spelling and not self._language.startswith("F") and key in state:
                raise ValueError(f"{first!r} and {spelling!r} differ only in their case.")
            state[key] = self.variables.version(key, real(entry), place)

    def span(self, first: int | None, count: int) -> range:
        first = int(self._language != "C") if first is None else first
        return range(first, first + count)

    def keys(self, name: str, scope: Scope, index: list[Value] | None = None) -> list[str]:
        """Those of a variable, or of some entries of an array."""
        return [key for key, _ in self._targets(name, index, self.owner(name, scope))]

    def is_set(self, name: str, state: State) -> bool:
        """Whether the code has given a global variable, or some entry of it, a value."""
        stem = re.split(r"[ (\[]", name.upper())[0]
        keys = [stem, *(x for x in self.variables.names if x.startswith(f"{stem}("))]
        return stem != "TEMP" and any(x in state or not self.variables.is_open(x) for x in keys)

    def _built_in(self, name: str, state: State) -> Value:
        upper = name.upper()
        prefix, _, rest = upper.partition("_")
        counts = {"NVAR": "VAR", "NFIX": "FIX", "NSPEC": "C"}
        if (upper in state and upper != "CFACTOR") or upper in self.constants:
            return None
        if prefix in ("IND", "INDF") and rest and upper not in self.variables.names:
            species = self._spellings.get(rest, "")  # One that is absent has the index 0.
            return Whole(number(bool(species) * 1.0), name, species)
        if upper in counts:
            return Whole(number(len(self.members[counts[upper]])), counts[upper])
        if self._by_name and upper in self._spellings:
            return self._get(key_of(self._spellings[upper]), "", self.main, state)
        if upper == "CFACTOR":
            return state.get(upper, self.constants.get("CFACTOR ", ex.ONE))
        return ex.TIME if upper == "TIME" else None

    def _species(self, array: str, index: list[Value]) -> list[str]:
        members = self.members[array.upper()]
        if len(index) == 1 and isinstance(x := index[0], Whole):
            if x.species:
                return [x.species]
            if re.match(r"(?i)indf?_", x.label):
                raise ValueError(f"the species {x.label.partition('_')[2]!r} is not declared.")
        if len(index) == 1 and isinstance(x := index[0], Pair):
            last = x.second.label if isinstance(x.second, Whole) else ""
            if (x.first is None or known(x.first) == 1) and (x.second is None or last in SPECIES):
                return self.members["VAR"] if last == "VAR" else members
        raise ValueError(f"KPP sorts the species, so an entry of {array} needs an index `ind_X`.")

    def _get(self, key: str, spelling: str, owner: Scope, state: State) -> Single:
        if owner is not self.main:
            if key not in state:
                raise ValueError(f"{spelling!r} is read before it is set.")
            return state[key]
        if key in self.constants:
            return self.constants[key]
        if spelling:
            self.variables.names.setdefault(key, spelling)
        found = state[key] if key in state else self.variables.before(key)
        is_whole = key.partition("(")[0] in owner.wholes
        return Whole(found) if is_whole and not isinstance(found, Whole) else found

    def _places(self, name: str, index: list[Value] | None, owner: Scope) -> list[list[Value]]:
        """The entries that an `index` with ranges means, in the order of their storage."""
        shape, axes = owner.shapes.get(owner.fold(name)), list[Sequence[Value]]()
        for axis, x in enumerate(index or [Pair(None, None)] * len(shape or [0])):
            if not isinstance(x, Pair):
                axes.append([x])
                continue
            own = shape[axis] if shape and axis < len(shape) else None
            ends = (own[0], own[-1]) if own else (None, None)
            first, last = (end if y is None else known(y) for y, end in zip(x, ends, strict=True))
            if first is None or last is None or last - first > MAX_ENTRIES:
                raise ValueError(f"the size of {name!r} is not known, or is over {MAX_ENTRIES:,}.")
            axes.append([Whole(number(i)) for i in range(first, last + 1)])
        if math.prod(map(len, axes)) > MAX_ENTRIES:
            raise ValueError(f"{name!r} has over {MAX_ENTRIES:,} entries, the limit.")
        order = 1 if self._language == "C" else -1
        return [list(x[::order]) for x in itertools.product(*axes[::order])]

    def _targets(self, name: str, index: list[Value] | None, owner: Scope) -> list[tuple[str, str]]:
        if index is None and owner.fold(name) not in owner.shapes:
            return [(owner.key(name), name)]
        owner.shapes.setdefault(owner.fold(name), None)
        found = []
        for place in self._places(name, index, owner):
            if (entry := self._named(name, place, owner)) is None:
                raise ValueError(f"which entry of {name!r} is set depends on an input.")
            found.append(entry)
            if None not in (numbers := tuple(map(_number_of, place))):
                self._set.setdefault(owner.key(name), set()).add(numbers)  # type: ignore[arg-type]
        return found

    def _named(self, name: str, index: list[Value], owner: Scope) -> tuple[str, str] | None:
        """The key and the spelling of one entry. A global array may go by names for numbers."""
        numbers, labels = list(map(_number_of, index)), list(map(self.label, index))
        shape = owner.shapes.get(owner.fold(name))
        if shape and not any(isinstance(x, Whole) and x.species for x in index):
            pairs = zip(numbers, shape, strict=False)
            if len(shape) != len(index) or any(i is not None and i not in x for i, x in pairs):
                raise ValueError(f"an index of {name!r} is outside its bounds.")
        if None in numbers and (not all(labels) or owner.key(name) in self._set or owner.depth):
            return None
        plain = ",".join(x if i is None else str(i) for i, x in zip(numbers, labels, strict=True))
        key, spelling = owner.key(f"{name}({plain})"), f"{name}({','.join(labels)})"
        if not owner.depth and key not in self.constants:
            aliases = self.variables.aliases
            aliases |= dict.fromkeys((key, spelling.upper()), key)
            if len(index) == 1 and labels[0].isidentifier():
                bare = labels[0].upper()
                aliases[bare] = key if aliases.get(bare, key) == key else ""
        return key, spelling

    def label(self, x: Value) -> str:
        if isinstance(x, Whole) and x.label:
            return x.label
        if (value := real(x)).operation == "id" and ex.kind_of(value.value) in ("unset", "carried"):
            key = ex.owner(value.value)
            return self.variables.names.get(key, "") if self.variables.is_open(key) else ""
        return "" if known(x) is None else str(known(x))

    def _entry(self, name: str, index: list[Value], owner: Scope, state: State) -> Single:
        if entry := self._named(name, index, owner):
            return self._get(*entry, owner, state)
        shape, found = owner.shapes.get(owner.fold(name)), NAN
        places = (
            self._places(name, None, owner)
            if shape
            else [[Whole(number(i)) for i in x] for x in sorted(self._set.get(owner.key(name), ()))]
        )
        if not places:
            raise ValueError(f"which entry of {name!r} is read depends on an input.")
        for place in places:
            pairs = zip(index, place, strict=False)
            tests = [apply("equal", real(a), real(b)) for a, b in pairs]
            if ex.FALSE not in tests:
                here = real(self._entry(name, [*place], owner, state))
                found = apply("where", apply("logical_and", *tests, ex.TRUE), here, found)
        return Whole(found) if owner.fold(name) in owner.wholes else found


def _number_of(x: Value) -> int | None:
    return None if isinstance(x, Whole) and x.species else known(x)
