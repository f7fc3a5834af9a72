"""Straight-line scalar programs: tracing with constant folding, and reverse-mode derivatives.

Tracing unrolls the small-matrix algebra of a Kalman step and drops its structural zeros.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Symbol:
    graph: Graph
    number: int
    op: str
    args: tuple[Any, ...]

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else self.graph.node("add", self, other)

    def __mul__(self, other: Any) -> Any:
        return 0.0 if other == 0 else self if other == 1 else self.graph.node("mul", self, other)

    def __sub__(self, other: Any) -> Any:
        return self if other == 0 else self.graph.node("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return -self if other == 0 else self.graph.node("sub", other, self)

    def __neg__(self) -> Any:
        return self.graph.node("neg", self)

    def __rtruediv__(self, other: Any) -> Any:
        return self.graph.node("div", other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"%{self.number}"


class Graph:
    """Holds each distinct operation once. Serves as the ``ops`` namespace while tracing."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[str, tuple[Any, ...]], Symbol] = {}

    def node(self, op: str, *args: Any) -> Symbol:
        return self._nodes.setdefault((op, args), Symbol(self, len(self._nodes), op, args))

    def exp(self, x: Symbol) -> Symbol:
        return self.node("exp", x)

    def frexp(self, x: Symbol) -> tuple[Symbol, Symbol]:
        """A mantissa in [1, 2) and a power of two. Neither has a derivative."""
        return self.node("mantissa", x), self.node("exponent", x)

    def cos(self, x: Symbol) -> Symbol:
        return self.node("cos", x)

    def sin(self, x: Symbol) -> Symbol:
        return self.node("sin", x)

    def where_less(self, a: Any, b: Any, then: Any, otherwise: Any) -> Symbol:
        return self.node("where_less", a, b, then, otherwise)

    def where_nan(self, a: Symbol, then: Any, otherwise: Any) -> Symbol:
        return self.node("where_nan", a, then, otherwise)

    def with_slope(self, value: Symbol, variable: Symbol, slope: Symbol) -> Symbol:
        """``value``, whose derivative in ``variable`` is known to be ``slope``."""
        return self.node("with_slope", value, variable, slope)


def ancestors(outputs: Iterable[Any]) -> list[Symbol]:
    """The symbols that the outputs need, each after its arguments."""
    seen: set[Symbol] = set()
    stack = list(outputs)
    while stack:
        item = stack.pop()
        if isinstance(item, Symbol) and item not in seen:
            seen.add(item)
            stack.extend(item.args)
    return sorted(seen, key=lambda symbol: symbol.number)


def _pull_back(node: Symbol, adjoint: Any) -> list[tuple[Any, Any]]:
    graph, args = node.graph, node.args
    match node.op:
        case "add":
            return [(args[0], adjoint), (args[1], adjoint)]
        case "sub":
            return [(args[0], adjoint), (args[1], -adjoint)]
        case "neg":
            return [(args[0], -adjoint)]
        case "mul":
            return [(args[0], adjoint * args[1]), (args[1], adjoint * args[0])]
        case "div":
            share = adjoint * (1.0 / args[1])
            return [(args[0], share), (args[1], -(share * node))]
        case "exp":
            return [(args[0], adjoint * node)]
        case "cos":
            return [(args[0], -(adjoint * graph.sin(args[0])))]
        case "sin":
            return [(args[0], adjoint * graph.cos(args[0]))]
        case "with_slope":
            return [(args[1], adjoint * args[2])]
        case "where_less" | "where_nan":
            test = args[:-2]
            return [
                (args[-2], graph.node(node.op, *test, adjoint, 0.0)),
                (args[-1], graph.node(node.op, *test, 0.0, adjoint)),
            ]
    return []


def differentiate(seeds: list[tuple[Any, Symbol]]) -> dict[Any, Any]:
    """The adjoint of every symbol, given ``(output, adjoint)`` pairs."""
    adjoints: dict[Any, Any] = defaultdict(float)
    for output, seed in seeds:
        adjoints[output] += seed
    for node in reversed(ancestors(output for output, _ in seeds)):
        if adjoints[node] != 0:
            for argument, share in _pull_back(node, adjoints[node]):
                if isinstance(argument, Symbol):
                    adjoints[argument] += share
    return adjoints


def tangents(outputs: list[Any], given: dict[Symbol, Any]) -> list[Any]:
    """Forward mode: the outputs' changes, for ``given`` changes in some symbols."""
    changes = dict(given)
    for node in ancestors(outputs):
        if node in given:
            continue
        if node.op in ("where_less", "where_nan"):  # the branch not taken may be NaN
            branches = [changes.get(each, 0.0) for each in node.args[-2:]]
            changes[node] = (
                0.0 if branches == [0.0, 0.0] else node.graph.node(node.op, *node.args[:-2], *branches)
            )
            continue
        changes[node] = sum(
            _pull_back(node, changes[argument])[k][1]
            for k, (argument, _) in enumerate(_pull_back(node, node))
            if changes.get(argument, 0.0) != 0
        )
    return [changes.get(each, 0.0) for each in outputs]
