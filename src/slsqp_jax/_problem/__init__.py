"""The caller's problem as flat arrays.

Read `problem`. `pytrees` and `bounds` flatten its inputs, and `scaling` measures its
units. `differences` serves functions that JAX cannot differentiate.
"""
