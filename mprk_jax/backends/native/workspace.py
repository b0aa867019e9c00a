"""Where a kernel's arrays lie, and which copies it can do without.

A rule never writes into an operand: it asks for a copy, and writes into that. The workspace
records every access. Once the kernel is written, the two ends of a copy become one stretch of
memory wherever the record shows that neither is written while the other is still to be read
(Chaitin's coalescing). So an update is in place only where the old value is dead.
"""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mprk_jax.backends.native.code import ALIGNMENT

Region = tuple[int, ...]
"""The nested loops and branches that only some lanes may run, from the outermost."""


@dataclasses.dataclass(eq=False, slots=True)
class Memory:
    """`size` entries of `lanes` numbers each. With no `bit`, it is not of the workspace."""

    pointer: str
    dtype: np.dtype
    size: int
    lanes: int
    spacing: int = 1
    """From one entry to the next. Those of other threads lie between."""
    bit: int = 0
    home: Region = ()
    """The innermost region that holds every access."""
    unmasked: frozenset[Region] = frozenset()
    """The regions that write to it in all lanes."""
    first: int = 0
    last: int = 0
    conflicts: int = 0
    """The bits of those that are still to be read when this is written."""
    merged: Memory | None = None
    offset: int = 0

    @property
    def bytes(self) -> int:
        return self.size * self.lanes * self.spacing * self.dtype.itemsize

    @property
    def root(self) -> Memory:
        """What stands for all that share this stretch."""
        memory = self
        while memory.merged is not None:
            memory = memory.merged
        return memory


def _common(a: Region, b: Region) -> Region:
    return (
        a if a == b else tuple(x for x, y in itertools.takewhile(_agree, zip(a, b, strict=False)))
    )


def _agree(pair: tuple[int, int]) -> bool:
    return pair[0] == pair[1]


class Workspace:
    """The record of one kernel's accesses, in the order of its text."""

    def __init__(self, spacing: int) -> None:
        self.spacing = spacing
        self.memories: list[Memory] = []
        self.region: Region = ()
        self._events: list[tuple[Any, ...]] = []
        self._loops: list[tuple[int, dict[Memory, None]]] = []
        self._held: list[tuple[Memory, Any]] | None = None

    def new(self, pointer: str, dtype: np.dtype, size: int, lanes: int) -> Memory:
        now, bit = len(self._events), 1 << len(self.memories)
        memory = Memory(
            pointer, dtype, size, lanes, self.spacing, bit, self.region, first=now, last=now
        )
        self.memories.append(memory)
        self._events.append(("new", memory))
        return memory

    def _note(self, kind: str, *memories: Memory) -> None:
        for memory in memories:
            memory.home, memory.last = _common(memory.home, self.region), len(self._events)
            for start, outer in self._loops:
                if memory.first < start:
                    outer[memory] = None
        self._events.append((kind, *memories))

    def read(self, memory: Memory, position: Any = None) -> None:
        if memory.bit and self._held is not None:
            self._held.append((memory, position))
        elif memory.bit:
            self._note("read", memory)

    def write(self, memory: Memory, maskable: bool = True) -> None:
        if memory.bit:
            self._note("write", memory)
            if not maskable or memory.lanes == 1:
                memory.unmasked |= {self.region}

    def copy(self, target: Memory, source: Memory) -> None:
        self._note("copy", target, source)
        if target.lanes == 1:
            target.unmasked |= {self.region}

    @contextlib.contextmanager
    def sweep(self) -> Iterator[list[Any]]:
        """A loop over entries, whose reads count as later than all its writes.

        If each turn writes one position, and does so last, put that in the list. Reads of that
        position then count as earlier, and so the result may replace an operand.
        """
        written: list[Any] = []
        if self._held is not None:
            yield written
            return
        start, self._held = len(self._events), []
        yield written
        held, self._held = self._held, None
        later = {memory: None for memory, position in held if position not in written}
        earlier = {memory: None for memory, _ in held if memory not in later}
        for memory in (*earlier, *later):
            self._note("read", memory)
        if earlier:
            reads = slice(-len(earlier) - len(later), -len(later) or None)
            moved = self._events[reads]
            del self._events[reads]
            self._events[start:start] = moved

    @contextlib.contextmanager
    def masked(self) -> Iterator[None]:
        outer, self.region = self.region, (*self.region, len(self._events))
        self._events.append(("region",))
        yield
        self.region = outer

    @contextlib.contextmanager
    def loop(self) -> Iterator[None]:
        """A loop, which is left where `mark("exit")` says."""
        self._loops.append((len(self._events), {}))
        self.mark("loop")
        yield
        outer = self._loops.pop()[1]
        for memory in outer:
            memory.last = len(self._events)
        self._events.append(("repeat", sum(memory.bit for memory in outer)))

    def mark(self, kind: str) -> None:
        """A choice is marked "choice", then "branch" after each of its branches, then "join"."""
        self._events.append((kind,))

    def _find_conflicts(self) -> None:
        """Go through the record backwards, with the bits of all that is still to be read."""
        live, stack = 0, []
        for kind, *what in reversed(self._events):
            if kind == "read":
                live |= what[0].bit
            elif kind == "write":
                what[0].conflicts |= live
            elif kind == "copy":
                target, source = what
                target.conflicts |= live & ~source.bit
                live = live & ~target.bit | source.bit
            elif kind == "new":
                live &= ~what[0].bit
            elif kind == "repeat":
                stack.append([live])
                live |= what[0]
            elif kind == "exit":
                live |= stack[-1][0]
            elif kind == "loop":
                stack.pop()
            elif kind == "join":
                stack.append([live, 0])
                live = 0
            elif kind == "branch":
                stack[-1][1] |= live
                live = stack[-1][0]
            elif kind == "choice":
                live |= stack.pop()[1]

    def _coalesce(self) -> None:
        """Join the ends of copies, those in the deepest loops first."""
        depths = itertools.accumulate(
            (event[0] == "loop") - (event[0] == "repeat") for event in self._events
        )
        copies = [(d, e) for d, e in zip(depths, self._events, strict=True) if e[0] == "copy"]
        for _, (_, target, source) in sorted(copies, key=lambda pair: -pair[0]):
            a, b = target.root, source.root
            home, unmasked = _common(a.home, b.home), a.unmasked | b.unmasked
            if a is b or a.conflicts & b.bit or b.conflicts & a.bit or unmasked - {home}:
                continue
            a.bit, a.conflicts = a.bit | b.bit, a.conflicts | b.conflicts
            a.first, a.last = min(a.first, b.first), max(a.last, b.last)
            a.home, a.unmasked, b.merged = home, unmasked, a

    def lay_out(self) -> int:
        """Give each memory its `offset`, and return the bytes that they need together."""
        self._find_conflicts()
        self._coalesce()
        # Threads do not keep in step, so no byte may be one thread's now and another's later.
        alike: dict[int, list[Memory]] = collections.defaultdict(list)
        for memory in sorted((m for m in self.memories if not m.merged), key=lambda m: m.first):
            alike[memory.dtype.itemsize if self.spacing > 1 else 1].append(memory)
        total = 0
        for size in sorted(alike, reverse=True):
            total = _place(alike[size], total)
        return total


def _place(memories: list[Memory], start: int) -> int:
    """Put each in the first gap from `start` among those that live with it. Returns the end."""
    end = start
    placed: list[Memory] = []
    for memory in memories:
        placed = sorted((m for m in placed if m.last >= memory.first), key=lambda m: m.offset)
        memory.offset = start
        for other in placed:
            if memory.offset + memory.bytes <= other.offset:
                break
            memory.offset = other.offset + other.bytes + -other.bytes % ALIGNMENT
        placed.append(memory)
        end = max(end, memory.offset + memory.bytes)
    return end
