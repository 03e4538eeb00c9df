"""Builds the compiled kernels. If that fails, the install goes on, and torch does their work."""

import os
import platform
import sysconfig
from pathlib import Path

from setuptools import Extension, setup

SOURCES = Path("torch_biortho/geometry/csrc")
FLAGS = ["-std=c++17", "-g0", "-fno-math-errno", "-ffp-contract=fast"]
# Ours come last, and would overrule a level of optimisation that the builder chose.
if not any(flag.startswith("-O") for flag in os.environ.get("CXXFLAGS", "").split()):
    FLAGS += ["-O2", "-fpeel-loops"]
# One module for each instruction set. The package imports the best that the CPU has.
BUILDS = {"baseline": []}
if platform.machine() == "x86_64" and "universal" not in sysconfig.get_platform():
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = [*BUILDS["avx2"], "-mavx512f", "-mavx512vl", "-mavx512dq"]

setup(
    ext_modules=[
        Extension(
            f"torch_biortho.geometry._{name}",
            sources=[(SOURCES / f"{name}.cpp").as_posix()],
            depends=sorted(header.as_posix() for header in SOURCES.glob("*.h")),
            extra_compile_args=FLAGS + flags,
            optional=True,
        )
        for name, flags in BUILDS.items()
    ]
)
