"""Sums whose rounding does not depend on who adds which terms.

The terms are the leaves of one binary tree, in which node k is the sum of nodes 2k and 2k + 1. Whoever has some of the
leaves adds them as far as they go, and a run of leaves comes down to a few nodes.
"""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

Term = tuple[Any, ...]
"""Numbers or arrays, each of which has a sum of its own."""

Subtotals = dict[int, Term]
"""By node."""

ROOT = 1


def leaves(count: int) -> range:
    """The nodes of this many terms."""
    return range(count, 2 * count)


def subtotals(nodes: Iterable[tuple[int, Term]]) -> Subtotals:
    """Add up nodes, in any order, wherever both halves of a sum are among them."""
    unpaired: Subtotals = {}
    for node, term in nodes:
        while (other := unpaired.pop(node ^ 1, None)) is not None:
            node, term = node // 2, tuple(map(operator.add, term, other))
        unpaired[node] = term
    return unpaired


def total(terms: Sequence[Term]) -> Term:
    return terms[0] if len(terms) == 1 else subtotals(enumerate(terms, len(terms)))[ROOT]
