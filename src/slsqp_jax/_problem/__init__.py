"""The caller's problem as flat arrays.

Read `problem`. `pytrees` and `bounds` flatten its inputs, and `scaling` measures its
units. `autodiff` chooses JAX's mode, and `differences` serves functions that JAX cannot
differentiate.
"""
