"""A model is four compartments from t = 0 to 1, and the values of the ingredients it has.

    inflows -> A -> B -> C,  and  D -> A

| Ingredient | What it does |
| --- | --- |
| `rates` | A -> B at `absorb * A`, and B -> C at `clear * B`; every model has them |
| `start` | the first `a`, `b` and `c`; without it they start empty |
| `exchange` | A <=> B at a stiff `rate` |
| `pulses`, `train`, `tent`, `ramp`, `daylight` | inflows with jumps or kinks |
| `table`, `stairs` | inflows that are looked up, as lines or as steps |
| `gaussian`, `tanh`, `sigmoid`, `gamma` | smooth pulses of inflow |
| `threshold` | B -> C at `rate * B` while B is above `level` |
| `overflow` | A -> C at `rate` times what A has above `level` |
| `donor` | D starts at `amount`, and D -> A at `flux` while D is above 0 |
| `supply`, `waning` | -> D at `flux`, and C -> D at `rate * C`; an empty D passes them on |
| `doses`, `restock` | doses into A, and into D |
| `refill` | an event: when B falls through `level`, A gains `amount` |
| `flush` | an event: when B rises through `level`, half of B goes to C |
| `timer` | an event: at `time`, half of A goes to C |
"""

import dataclasses

import numpy as np

A, B, C, D = range(4)
_KNOTS = [2.0 + i for i in range(8)]

# The values that switch an ingredient off: it moves nothing, and its switches are never reached.
OFF = {
    "start": {"a": 0.0, "b": 0.0, "c": 0.0},
    "exchange": {"rate": 0.0},
    "pulses": {"begin": [2.0, 4.0, 6.0], "end": [3.0, 5.0, 7.0], "height": [0.0] * 3},
    "train": {"begin": 2.0, "period": 16.0, "width": 1.0, "height": 0.0},
    "tent": {"centre": 3.0, "width": 1.0, "height": 0.0},
    "ramp": {"begin": 2.0, "width": 1.0, "height": 0.0},
    "daylight": {"begin": 2.0, "period": 16.0, "height": 0.0},
    "table": {"knots": _KNOTS, "height": [0.0] * 8},
    "stairs": {"knots": _KNOTS, "height": [0.0] * 9},
    "gaussian": {"centre": 3.0, "width": 1.0, "height": 0.0},
    "tanh": {"begin": 2.0, "end": 3.0, "width": 1.0, "height": 0.0},
    "sigmoid": {"begin": 2.0, "end": 3.0, "width": 1.0, "height": 0.0},
    "gamma": {"begin": 2.0, "width": 1.0, "height": 0.0},
    "threshold": {"level": 1e4, "rate": 0.0},
    "overflow": {"level": 1e4, "rate": 0.0},
    "donor": {"amount": 0.0, "flux": 0.0},
    "supply": {"flux": 0.0},
    "waning": {"rate": 0.0},
    "doses": {"time": [np.nan] * 2, "amount": [0.0] * 2},
    "restock": {"time": np.nan, "amount": 0.0},
    "refill": {"level": -1.0, "amount": 0.0},
    "flush": {"level": 1e4},
    "timer": {"time": 2.0},
}
SHARP = ("pulses", "train", "tent", "ramp", "daylight", "table", "stairs")
SMOOTH = ("gaussian", "tanh", "sigmoid", "gamma")
LEVELS = ("threshold", "overflow", "refill", "flush")
EVENTS = ("refill", "flush", "timer")

# A structure is the ingredients that one compiled program has. The first that fits is the least.
_ALWAYS = ("start", "exchange")
FORCED = (*_ALWAYS, *SHARP, *SMOOTH)
SWITCHED = (*_ALWAYS, "pulses", "ramp", "threshold", "overflow", "donor", "supply", "waning")
EVERYTHING = tuple(OFF)
STRUCTURES = (FORCED, SWITCHED, EVERYTHING)

INSTANTS = ("begin", "end", "centre", "knots", "time")
# Each field's powers of time and of amount.
_UNITS = {
    **dict.fromkeys((*INSTANTS, "width", "period"), (1, 0)),
    **dict.fromkeys(("rate", "absorb", "clear"), (-1, 0)),
    **dict.fromkeys(("a", "b", "c", "level", "amount"), (0, 1)),
    **dict.fromkeys(("height", "flux"), (-1, 1)),
}
# What decides when a state reaches a switch. Copies differ in these.
OWN = (
    *(("start", x) for x in "abc"),
    *((x, "level") for x in LEVELS),
    ("donor", "amount"),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """`seed` fixes what a way chooses for it, such as the shift, or the inputs of a gradient."""

    seed: int
    ts: list[float]
    parts: dict[str, dict]

    def __hash__(self):
        return hash(repr(self))

    def __eq__(self, other):
        return repr(self) == repr(other)

    @property
    def ingredients(self):
        return [x for x in OFF if x in self.parts]

    def fits(self, structure):
        return set(self.ingredients) <= set(structure)

    def random(self, purpose):
        return np.random.default_rng([self.seed, *purpose.encode()])

    def without(self, *names):
        return Model(self.seed, self.ts, {k: x for k, x in self.parts.items() if k not in names})

    def changed(self, name, field, value):
        part = {**self.parts[name], field: np.asarray(value).tolist()}
        return Model(self.seed, self.ts, {**self.parts, name: part})

    def nudged(self, by):
        """With its levels higher by this fraction, and its starts lower."""
        model = self
        for name, field in OWN:
            if name in self.parts:
                factor = 1 + by if field == "level" else 1 - by
                model = model.changed(name, field, self.parts[name][field] * factor)
        return model

    def values(self, structure=EVERYTHING, origin=0.0, time=1.0, amount=1.0, dtype=np.float64):
        """The output times and the arrays of a structure, from another origin and in any units."""

        def converted(field, value):
            value = np.asarray(value) + (origin if field in INSTANTS else 0)
            return np.asarray(value * time ** _UNITS[field][0] * amount ** _UNITS[field][1], dtype)

        parts = {x: OFF[x] for x in structure} | self.parts
        arrays = {name: {k: converted(k, x) for k, x in parts[name].items()} for name in parts}
        return converted("time", self.ts), arrays
