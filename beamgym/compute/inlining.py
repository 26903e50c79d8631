"""Kernels that are compiled as a part of their caller."""

from beamgym.compute.jit import Function


def inlined(kernel: Function) -> Function:
    """Give a kernel Numba's ``inline="always"``. For a helper with one caller, that saves compiling it twice.

    It then counts references if its caller does, so inline a hot ``lean_kernel`` only into other lean kernels.
    """
    getattr(kernel, "targetoptions", {})["inline"] = "always"  # Without the JIT, it has no options.
    return kernel
