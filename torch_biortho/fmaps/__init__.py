"""Coupled functional maps C1 C2 = I from the coefficients of corresponding functions."""

from ._masks import funnel_mask, resolvent_mask
from ._solve import Maps, solve

__all__ = ["Maps", "funnel_mask", "resolvent_mask", "solve"]
