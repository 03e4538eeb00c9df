"""Test inputs, and dense references that share no code with the package."""

import torch

import torch_biortho as tb

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
pack = tb.Biorthogonal().pack_point


def widen(tensor):
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float64))


def residual(X, Y=None):
    X, Y = tb.unpack(X) if Y is None else (X, Y)
    return float((widen(X) @ widen(Y) - torch.eye(X.shape[-2])).abs().max())


def relative_error(found, expected):
    return float((widen(found) - widen(expected)).norm() / widen(expected).norm())


def conditioned_pair(r, n, cond=3.0, scale=1.0, dtype=torch.float64, batch=()):
    """A pair with cond X = cond. For r < n, Y is oblique: not the pseudo-inverse."""
    wide = torch.promote_types(dtype, torch.float64)
    left = torch.linalg.qr(torch.randn(*batch, r, r, dtype=wide)).Q
    right = torch.linalg.qr(torch.randn(*batch, n, r, dtype=wide)).Q
    values = scale * cond ** torch.linspace(-0.5, 0.5, r, dtype=torch.float64)
    tilt = torch.randn(*batch, n, r, dtype=wide) / n**0.5
    tilt = (tilt - right @ (right.mH @ tilt)) * (r < n)
    X, Y = left * values @ right.mH, (right + tilt) / values @ left.mH
    return pack(X, Y).to(dtype)


def dense_projection(point, vector, metric="euclidean"):
    """Minimise the distance to `vector` subject to XV + UY = 0, written out entry by entry."""
    (X, Y), (U, V) = tb.unpack(widen(point)), tb.unpack(widen(vector))
    r, n = X.shape
    I = torch.eye(r, dtype=X.dtype)
    left, right = I, I  # in the coordinates (left⁻¹U, V right⁻¹) the metric is Euclidean
    if metric == "invariant":
        left, right = torch.linalg.cholesky(X @ X.mH), torch.linalg.cholesky(Y.mH @ Y).mH
    blocks = [(left, Y.mT), (X, right.mT)]
    J = torch.cat([torch.kron(a.contiguous(), b.contiguous()) for a, b in blocks], dim=1)
    z = torch.cat([(left.inverse() @ U).flatten(), (V @ right.inverse()).flatten()])
    normals = torch.linalg.qr(J.mH).Q
    z = z - normals @ (normals.mH @ z)
    return pack(left @ z[: r * n].view(r, n), z[r * n :].view(n, r) @ right)


def nearness(Phi, Psi):
    """The paper's model cost, one value for each problem."""
    return lambda X, Y: ((X - Phi).abs() ** 2).sum((-2, -1)) + ((Y - Psi).abs() ** 2).sum((-2, -1))


def known_problem(r, n, dtype=torch.float64, batch=(), spread=0.3):
    """A cost, a start and the minimiser: the targets lie along a normal from a known pair."""
    X, Y = tb.unpack(conditioned_pair(r, n, dtype=dtype, batch=batch))
    multiplier = 0.1 * torch.randn(*batch, r, r, dtype=dtype) / r**0.5
    cost = nearness(X + multiplier @ Y.mH, Y + X.mH @ multiplier)
    return cost, X + spread * torch.randn_like(X) / (2 * n**0.5), X
