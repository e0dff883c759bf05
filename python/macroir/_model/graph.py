"""A model's expressions as one graph, in which a repeated subexpression is a single node."""

from collections.abc import Container, Iterable, Sequence

from .._errors import unknown
from .expression import BINARY, Expression, parse


class Graph:
    """Nodes are numbered as they are met, so each comes after its operands. The inputs come first."""

    def __init__(self, parameters: Sequence[str], stimuli: Sequence[str]) -> None:
        self.names = {name: node for node, name in enumerate([*parameters, *stimuli])}
        # For each node, this says whether it depends on a stimulus.
        self.driven = [False] * len(parameters) + [True] * len(stimuli)
        self.constants: dict[int, float] = {}
        self.results: dict[int, tuple[str, int, int]] = {}  # an operation and its operands
        self._nodes: dict[float | tuple[str, int, int], int] = {}

    def add(self, expression: Expression) -> int:
        """Add an expression or a number, and return the node of its value."""
        if not isinstance(expression, str):
            return self.constant(expression)
        stack: list[int] = []
        for kind, item in parse(expression):
            if isinstance(item, float):
                stack.append(self.constant(item))
            elif kind == "name":
                if item not in self.names:
                    raise unknown("name", item, self.names)
                stack.append(self.names[item])
            else:
                right = stack.pop()
                stack.append(self.apply(item, stack.pop() if item in BINARY else right, right))
        return stack.pop()

    def constant(self, value: float) -> int:
        node = self._nodes.setdefault(value, len(self.driven))
        if node == len(self.driven):
            self.constants[node] = value
            self.driven.append(False)
        return node

    def apply(self, operation: str, a: int, b: int | None = None) -> int:
        """Return the node of an operation's result. A unary operation repeats its operand."""
        b = a if b is None else b
        node = self._nodes.setdefault((operation, a, b), len(self.driven))
        if node == len(self.driven):
            self.results[node] = operation, a, b
            self.driven.append(self.driven[a] or self.driven[b])
        return node

    def behind(self, nodes: Iterable[int], known: Container[int] = ()) -> list[int]:
        """Return the nodes and all that they need, in working order. The search stops at `known` ones."""
        found: set[int] = set()
        waiting = list(nodes)
        while waiting:
            if (node := waiting.pop()) not in found and node not in known:
                found.add(node)
                if node in self.results:
                    waiting += self.results[node][1:]
        return sorted(found)
