"""The manifolds as a solver sees them: flat space, pairs, any geoopt manifold, and products."""

from ._blocks import Block, blocks_of, require_fixed_manifolds, space_of
from ._extent import Share
from ._learning import Learning
from ._product import Product
from ._space import Distance, Move, Occasion, Space, Survey, if_finite
from ._unbound import Unbound

__all__ = [
    "Block",
    "Distance",
    "Learning",
    "Move",
    "Occasion",
    "Product",
    "Share",
    "Space",
    "Survey",
    "Unbound",
    "blocks_of",
    "if_finite",
    "require_fixed_manifolds",
    "space_of",
]
