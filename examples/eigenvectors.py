"""The left and right eigenvectors of a non-normal complex matrix, found together.

They are a basis and its dual: the rows of X and the columns of Y, with XY = I and XAY diagonal.
"""

import torch

import torch_biortho as tb

torch.manual_seed(0)
n = 8
A = torch.diag(torch.arange(n) * (1 + 0.5j)) + 0.5 * torch.randn(n, n, dtype=torch.complex128)


def off_diagonal(X, Y):
    D = X @ A @ Y
    return torch.view_as_real(D - D.diagonal().diag()).square().sum()


result = tb.minimize(off_diagonal, X0=torch.eye(n, dtype=A.dtype), method="trust-region")
X, Y = result.X, result.Y
values = (X @ A @ Y).diagonal()
errors = (values[:, None] - torch.linalg.eigvals(A)).abs().amin(0)

print(f"{result.message} in {result.iterations} iterations")
print(f"departure from normality      {(A @ A.mH - A.mH @ A).norm():.1f}")
print(f"right vectors, |AY - YD|      {(A @ Y - Y * values).norm():.1e}")
print(f"left vectors, |XA - DX|       {(X @ A - values[:, None] * X).norm():.1e}")
print(f"values, against linalg.eig    {errors.max():.1e}")
