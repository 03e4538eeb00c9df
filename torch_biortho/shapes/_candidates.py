"""Rival guesses at which limb goes with which.

Descriptors barely tell left from right or front from back, and no refinement undoes such a swap.
So each likely pairing of the shapes' tips becomes a problem of its own.
"""

from __future__ import annotations

import itertools

import numpy as np

from ._sampling import edge_distances
from ._spectrum import eigenpairs
from ._surface import Floats, Indices, Surface, cached
from ._terms import ANCHOR_WEIGHTS, Projections, Terms, anchor_projections, descriptor_terms, join

# The target offers spare tips, as two poses may rank theirs differently.
SOURCE_TIPS, TARGET_TIPS = 5, 7
TIP_BASIS = 30
PAIRINGS = 6
# What a change in how far a tip sticks out counts for, against one in its distances.
GROWTH_WEIGHT = 3
# Pairings whose tips all lie this close lead to the same map.
SAME_LIMB = 0.3
# Landmarks beyond this many add time to the solve and no information.
MOST_ANCHORS = 16


def candidates(
    source: Surface, target: Surface, landmarks: Indices, k: int
) -> list[tuple[Terms, Terms]]:
    """Problems of one size: the last has descriptors and landmarks alone, the others tips too."""
    anchors = landmarks[:: -(-len(landmarks) // MOST_ANCHORS) or 1]
    ours, theirs = _common(source, anchors[:, 0], k), _common(target, anchors[:, 1], k)
    our_tips = _tip_projections(source, k).pick(np.arange(SOURCE_TIPS)).weigh(ANCHOR_WEIGHTS)
    their_tips = [
        _tip_projections(target, k).pick(pairing).weigh(ANCHOR_WEIGHTS)
        for pairing in _pairings(source, target, anchors)
    ]
    no_tips = Terms(*map(np.zeros_like, our_tips))
    extras = [(our_tips, tips) for tips in their_tips] + [(no_tips, no_tips)]
    return [(join(ours, a), join(theirs, b)) for a, b in extras]


def _common(surface: Surface, anchors: Indices, k: int) -> Terms:
    terms = descriptor_terms(surface, k)
    if not len(anchors):
        return terms
    return join(terms, anchor_projections(surface, anchors, k).weigh(ANCHOR_WEIGHTS))


@cached
def _tips(surface: Surface) -> tuple[Indices, Floats, Floats]:
    """The pivots of the Laplacian's Green's function, how far each sticks out, their distances."""
    values, vectors = eigenpairs(surface, TIP_BASIS)
    embedding = residual = vectors[:, 1:] / np.sqrt(values[1:])
    tips = np.empty(TARGET_TIPS, int)
    for step in range(TARGET_TIPS):
        tips[step] = (residual**2).sum(axis=1).argmax()
        pivot = residual[tips[step]]
        residual = residual - np.outer(residual @ pivot, pivot / (pivot @ pivot))
    return tips, np.linalg.norm(embedding[tips], axis=1), edge_distances(surface, tips)[:, tips]


@cached
def _tip_projections(surface: Surface, k: int) -> Projections:
    return anchor_projections(surface, _tips(surface)[0], k)


def _pairings(source: Surface, target: Surface, anchors: Indices) -> list[Indices]:
    """The distinct choices of target tips that best keep the source tips' sizes and distances."""
    (our_tips, our_sizes, ours), (their_tips, their_sizes, theirs) = _tips(source), _tips(target)
    choices = np.array(list(itertools.permutations(range(TARGET_TIPS), SOURCE_TIPS)))
    stretch = ours[:SOURCE_TIPS, :SOURCE_TIPS] - theirs[choices[:, :, None], choices[:, None, :]]
    growth = our_sizes[:SOURCE_TIPS] - their_sizes[choices]
    costs = (stretch**2).sum(axis=(1, 2)) + GROWTH_WEIGHT * (growth**2).sum(axis=1)
    for our_anchor, their_anchor in anchors:
        our_reach = edge_distances(source, our_anchor)[our_tips[:SOURCE_TIPS]]
        their_reach = edge_distances(target, their_anchor)[their_tips[choices]]
        costs += ((our_reach - their_reach) ** 2).sum(axis=1)
    choices = choices[np.argsort(costs)]
    best: list[Indices] = []
    while len(choices) and len(best) < PAIRINGS:
        best.append(choices[0])
        choices = choices[theirs[choices, choices[0]].max(axis=1) > SAME_LIMB]
    return best
