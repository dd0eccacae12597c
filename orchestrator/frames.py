"""Gives every block its core, its region of a frame, and the table of its wires."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product

import numpy as np

from ..blocks.compiled.memory import address_of, aligned_zeros, doubles, integers, padded
from ..blocks.core import build_core
from ..blocks.model import Array, Model
from ..blocks.protocol import Core
from ..blocks.setup import join
from .interpreter import Node
from .messages import Messages
from .netlist import Leaf, Netlist, Wire

Span = tuple[int, int]  # an offset in a frame, and a length


class Frames:
    """A frame starts with the signals from outside; the blocks' regions follow."""

    def __init__(self, netlist: Netlist, messages: Messages) -> None:
        self.messages = messages
        self.externals = {name: i for i, name in enumerate(netlist.externals)}
        self.cores: dict[Leaf, Core] = {}
        self.region: dict[Leaf, int] = {}
        self.std_at: dict[Leaf, int] = {}
        self.size, values = padded(len(self.externals)), 0
        for leaf in netlist.leaves:
            core = self.cores[leaf] = build_core(leaf.setup, messages.surroundings(leaf))
            self.region[leaf], self.std_at[leaf] = self.size, values
            self.size, values = self.size + core.region, values + core.cov_at
        self.stds = np.zeros(values)
        self.angles = np.zeros(self.size, np.int64)
        jumping = (wire for leaf in netlist.leaves for wire in leaf.wires if _may_jump(leaf, wire))
        self.angles[[self.value_at(wire.source, wire.output) for wire in jumping]] = 1
        self.sensors: list[str] = []
        self.nodes = {leaf: self._node(number, leaf) for number, leaf in enumerate(self.cores)}
        self._frames: dict[tuple[str, int], Array] = {}

    def frame(self, role: str, depth: int = 0) -> Array:
        """Groups at one depth take turns, so they share their frames."""
        if (role, depth) not in self._frames:
            self._frames[role, depth] = aligned_zeros(self.size)
        return self._frames[role, depth]

    def value_at(self, leaf: Leaf | None, name: str) -> int:
        return self.region[leaf] + self.cores[leaf].slots[name] if leaf else self.externals[name]

    def samples_at(self, leaf: Leaf, name: str) -> int:
        core = self.cores[leaf]
        return self.region[leaf] + core.samples_at + core.surroundings.ports.index(name) * self.messages.samples

    def tangents_at(self, leaf: Leaf, name: str) -> int:
        core = self.cores[leaf]
        return self.region[leaf] + core.tangents_at + core.surroundings.ports.index(name) * core.surroundings.tangents

    def whole(self, leaves: Iterable[Leaf]) -> Iterator[Span]:
        return ((self.region[leaf], self.cores[leaf].region) for leaf in leaves)

    def values(self, leaves: Iterable[Leaf]) -> Iterator[Span]:
        return ((self.region[leaf], self.cores[leaf].cov_at) for leaf in leaves)

    def states(self, leaves: Iterable[Leaf]) -> Iterator[Span]:
        return ((self.region[leaf], self.cores[leaf].carried) for leaf in leaves)

    def discrete(self, leaves: Iterable[Leaf]) -> Iterator[Span]:
        for leaf in leaves:
            if isinstance(model := leaf.setup.subject, Model):
                yield from self.signals((Wire(leaf, name, name) for name in model.discrete), sampled=True)

    def covariances(self, leaves: Iterable[Leaf]) -> Iterator[Span]:
        for leaf in leaves:
            yield self.region[leaf] + self.cores[leaf].cov_at, self.cores[leaf].samples_at - self.cores[leaf].cov_at

    def signals(self, wires: Iterable[Wire], sampled: bool) -> Iterator[Span]:
        for wire in wires:
            yield self.value_at(wire.source, wire.output), 1
            if sampled and wire.source and wire.output in self.cores[wire.source].surroundings.ports:
                yield self.samples_at(wire.source, wire.output), self.messages.samples

    def _node(self, number: int, leaf: Leaf) -> Node:
        core, inputs = self.cores[leaf], {name: i for i, name in enumerate(leaf.face.inputs)}
        offsets = np.array([leaf.setup.values.get(name, 0.0) for name in inputs], float)
        offsets[[inputs[wire.input] for wire in leaf.wires]] = 0
        for wire in leaf.wires:
            offsets[inputs[wire.input]] += wire.offset
        table = [(inputs[w.input], self.value_at(w.source, w.output), _may_jump(leaf, w)) for w in leaf.wires]
        node = Node(
            number=number, entry=core.entry, block=core.address, region=self.region[leaf], lateness=core.lateness
        )
        node.put(size=core.region, slab=core.slab, slab_size=min(len(core.slab), 4096))
        node.put(stds=address_of(self.stds) + 8 * self.std_at[leaf], first_sensor=len(self.sensors))
        node.put(inputs=len(inputs), offsets=doubles(offsets), wires=len(table), wire_table=integers(table))
        node.put(gains=doubles([wire.gain for wire in leaf.wires]))
        if leaf.setup.method:
            self.sensors += [join(leaf.path, name) for name in leaf.setup.sensors]
        if self.messages.wires[leaf]:
            self._add_uncertain_wires(node, leaf)
        return node

    def _add_uncertain_wires(self, node: Node, leaf: Leaf) -> None:
        around = self.cores[leaf].surroundings
        row = {name: i for i, name in enumerate(around.uncertain_inputs)}
        by_source: dict[Leaf, list[Wire]] = defaultdict(list)
        for wire in self.messages.wires[leaf]:
            assert wire.source
            by_source[wire.source].append(wire)
        pairs, echoes = [], []
        for source, wires in by_source.items():
            ports, first = self.cores[source].surroundings.ports, self.region[source] + self.cores[source].cov_at
            back = {
                w: self.tangents_at(source, w.output) + around.first_tangent
                for w in wires
                if self.messages.echoes.returns(w, leaf)
            }
            for one, other in product(wires, wires):
                entry, gain = row[one.input] * padded(len(row)) + row[other.input], one.gain * other.gain
                pairs.append((gain, entry, first + ports.index(one.output) * len(ports) + ports.index(other.output)))
                if one in back and other in back:
                    echoes.append((gain, entry, back[one], back[other]))
        wired = [(source, wire) for source, wires in by_source.items() for wire in wires]
        node.put(varied=len(row), inflation=leaf.master.inflation if leaf.setup.sensors else 1)
        _tabulate(node, "pairs", "pair", pairs)
        if around.reports_samples:
            node.put(count=around.samples)
            _tabulate(
                node, "sampled", "sample", [(w.gain, row[w.input], self.samples_at(s, w.output)) for s, w in wired]
            )
        if around.tangents:
            tangled = [(source, wire) for source, wire in wired if self.cores[source].surroundings.tangents]
            node.put(tangents=around.tangents, roots=len(around.roots))
            _tabulate(
                node, "tangled", "tangent", [(w.gain, row[w.input], self.tangents_at(s, w.output)) for s, w in tangled]
            )
            _tabulate(node, "echoes", "echo", echoes)


def _tabulate(node: Node, count: str, kind: str, rows: Sequence[tuple[float, ...]]) -> None:
    """Each row is a gain, then its entries in the table."""
    gains, table = doubles([row[0] for row in rows]), integers([row[1:] for row in rows])
    node.put(**{count: len(rows), f"{kind}_gains": gains, f"{kind}_table": table})


def _may_jump(leaf: Leaf, wire: Wire) -> bool:
    """States are never wrapped, but an output or a column of angles may be."""
    if wire.source is None:
        return leaf.face.inputs[wire.input].angle
    return wire.output in wire.source.face.outputs and wire.source.face.outputs[wire.output].angle
