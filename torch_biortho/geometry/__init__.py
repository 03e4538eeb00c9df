"""The manifold, its two metrics, and the linear algebra under them."""

from ._layout import unpack
from ._manifold import Biorthogonal
from ._parameter import parameter

__all__ = ["Biorthogonal", "parameter", "unpack"]
