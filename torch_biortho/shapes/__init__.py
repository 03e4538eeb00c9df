"""Shape matching: from two meshes to a correspondence. Needs the extra `shapes`."""

try:
    from ._descriptors import shot, wks
    from ._match import Match, from_maps, match
    from ._mesh import Mesh, load
    from ._plot import plot
    from ._pyfm import from_pyfm, to_pyfm
    from ._scores import error_curve, geodesic_error
    from ._spectrum import Basis, basis
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"torch_biortho.shapes needs packages that are not installed ({error}). "
        'Install them with: pip install "torch-biortho[shapes]"',
        name=error.name,
    ) from error

__all__ = [
    "Basis",
    "Match",
    "Mesh",
    "basis",
    "error_curve",
    "from_maps",
    "from_pyfm",
    "geodesic_error",
    "load",
    "match",
    "plot",
    "shot",
    "to_pyfm",
    "wks",
]
