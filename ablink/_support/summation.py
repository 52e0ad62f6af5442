"""Pairwise summation along a fixed tree, so that rounding does not depend on which thread or worker adds which terms.

The terms are the leaves of one binary tree, in which node k is the sum of nodes 2k and 2k + 1. A worker that has some
of the leaves computes every node that depends only on those. Consecutive leaves thus reduce to a few partial sums.
"""

import operator
from collections.abc import Iterable, Sequence
from typing import Any

Summand = tuple[Any, ...]
"""A summand: a tuple of numbers or arrays, which are summed entry by entry."""

Subtotals = dict[int, Summand]
"""Partial sums, keyed by their node in the tree."""

ROOT = 1


def leaves(count: int) -> range:
    """Return the node numbers of the leaves in a tree of `count` terms."""
    return range(count, 2 * count)


def subtotals(nodes: Iterable[tuple[int, Summand]]) -> Subtotals:
    """Return the partial sums, keyed by node number, that remain after adding all the siblings among `nodes`.

    `nodes` yields pairs (node number, value), in any order. Whenever nodes 2k and 2k + 1 are both present, they are
    replaced by their sum, node k.
    """
    unpaired: Subtotals = {}
    for node, term in nodes:
        while (sibling := unpaired.pop(node ^ 1, None)) is not None:
            node, term = node // 2, tuple(map(operator.add, term, sibling))
        unpaired[node] = term
    return unpaired


def total(terms: Sequence[Summand]) -> Summand:
    """Return the sum of all the terms, added along the tree."""
    return terms[0] if len(terms) == 1 else subtotals(enumerate(terms, len(terms)))[ROOT]
