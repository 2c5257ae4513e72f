"""The solver behind SciPy's interface.

`scipy_method` replaces `method="SLSQP"` in `scipy.optimize.minimize`, and takes any
Python function. `minimize_like_scipy` takes JAX functions, and can be transformed.
"""

from ._scipy_method import scipy_method
from ._traced import minimize_like_scipy

__all__ = ["minimize_like_scipy", "scipy_method"]
