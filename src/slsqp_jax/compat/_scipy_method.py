"""`scipy_method`."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from .._common.results import RESULTS
from .._problem.differences import Function, Stencil
from ._arguments import print_summary, read_bounds, read_options, status_and_message
from ._constraints import read_constraints
from ._host import HostProblem
from ._stepper import Stepper

_STOPPED = 99, "`callback` raised `StopIteration`."
_UNRESOLVED = (
    8,
    "The finite differences are lost in the rounding of the objective, so the point "
    "cannot be judged. Pass `jac`, raise `eps`, or take a constant out of the "
    "objective.",
)
# In steps of the differences. A shorter move would soon be swamped by their bias.
_SHORT = 1000


def scipy_method(
    fun: Callable,
    x0: Any,
    args: Any = (),
    jac: Callable | bool | str | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable | None = None,
    *,
    tol: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    **options: Any,
) -> Any:
    """A `method` for `scipy.optimize.minimize`, in place of `"SLSQP"`.

    ```python
    result = scipy.optimize.minimize(fun, x0, method=scipy_method, constraints=...)
    ```

    The functions may be any Python, and are called with float64 NumPy arrays inside the
    bounds. The solver compiles once for each number of variables, equalities and
    inequalities. It returns an `OptimizeResult`, whose `success` means that the KKT
    conditions hold.

    **Options:**

    - `maxiter`, `disp`, `iprint`: as in SciPy.
    - `ftol`, or `tol`: sets both `rtol` and `atol`.
    - `eps`, `finite_diff_rel_step`: the absolute or relative step of the differences.
    - `workers`: a function like `map`, through which to difference the objective.
    - Any flat keyword, such as `lbfgs_memory`.
    """
    if hess is not None or hessp is not None:
        message = "`scipy_method` does not use Hessian information (hess, hessp)."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    settings = read_options({"ftol": tol} | options)
    if settings.config.qp.use_exact_hvp:
        raise ValueError(
            "`use_exact_hvp_in_qp` needs JAX functions. Use `minimize_like_scipy`."
        )
    x0, stencil = _start(x0, bounds, eps, finite_diff_rel_step)
    args = args if isinstance(args, tuple) else (args,)
    objective = _objective(fun, jac, args, workers)
    host = HostProblem(objective, read_constraints(constraints, x0.size), x0, stencil)

    stepper = Stepper(host, settings)
    observe = _observer(callback, settings.iprint, host)
    nit, status, message = _iterate(stepper, settings.maxiter, observe)

    last = stepper.outcome
    x = last.x if status == _STOPPED[0] else host.tidied(last.best_x, x0)
    f, gradient = (part[0] for part in host.at(x)[:2])
    if status == 0 and not host.is_resolved(x):
        status, message = _UNRESOLVED
    unknown = (stencil.lower == stencil.upper) & (objective.jac is None)
    gradient = np.where(unknown, np.nan, gradient)
    counts = dict(nit=nit, nfev=objective.calls, njev=host.gradients)
    if settings.iprint:
        print_summary(status, message, f, *counts.values())
    return scipy.optimize.OptimizeResult(
        x=x,
        fun=np.float64(f),
        jac=gradient,
        **counts,
        status=status,
        message=message,
        success=status == 0,
        multipliers=last.multipliers,
    )


def _iterate(
    stepper: Stepper, maxiter: int, observe: Callable[[int, Any, Any], None]
) -> tuple[int, int, str]:
    """The steps taken, and SciPy's status and message."""
    host, nit = stepper.host, 0
    while not stepper.outcome.done and nit < maxiter:
        before, nit = stepper.outcome.x, nit + 1
        stepper.step()
        after = stepper.outcome
        try:
            observe(nit, after.x.copy(), np.float64(after.f))
        except StopIteration:
            return nit, *_STOPPED
        if host.is_differenced:
            _sharpen(stepper, np.abs(after.x - before))
    done, code = stepper.outcome.done, stepper.outcome.code
    return nit, *status_and_message(
        code if done else RESULTS.nonlinear_max_steps_reached
    )


def _sharpen(stepper: Stepper, moved: np.ndarray) -> None:
    """Take more care over the differences once the steps are as short as theirs."""
    host, x, done = stepper.host, stepper.outcome.x, stepper.outcome.done
    spacing = np.abs(host.spacing(x))
    if not host.stencil.central:
        if done or np.all(moved <= _SHORT * spacing):
            stepper.refine()
    elif not done and np.all(moved <= spacing):
        host.measure_noise(x)


def _start(x0: Any, bounds: Any, eps: Any, relative: Any) -> tuple[np.ndarray, Stencil]:
    x0 = np.atleast_1d(np.array(x0, float))
    if x0.ndim != 1:
        raise ValueError(f"`x0` must have one dimension, not shape {x0.shape}.")
    for name, step in (("eps", eps), ("finite_diff_rel_step", relative)):
        if step is not None and (np.size(step) not in (1, x0.size) or not np.all(step)):
            raise ValueError(
                f"`{name}` must be one step or one for each variable, not 0."
            )
    box = read_bounds(bounds, x0.size)
    lower, upper = (np.full(x0.shape, side, float) for side in (box.lower, box.upper))
    return np.clip(x0, lower, upper), Stencil(lower, upper, eps, relative)


def _objective(fun: Callable, jac: Any, args: tuple, workers: Any) -> Function:
    if workers not in (None, 1) and not callable(workers):
        message = "`workers` is ignored unless it is a function, such as `pool.map`."
        warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=4)
    if jac is True:  # `minimize` splits such a function itself; a direct call does not.
        both, latest = fun, {}

        def value(x: np.ndarray, *args: Any) -> Any:
            f, latest["gradient"] = both(x, *args)
            return f

        fun, jac = value, lambda x, *args: latest["gradient"]
    mapper: Any = workers if callable(workers) else map
    objective = Function("`fun`", fun, jac if callable(jac) else None, args, mapper)
    objective.size = 1
    return objective


def _observer(
    callback: Callable | None, iprint: int, host: HostProblem
) -> Callable[[int, Any, Any], None]:
    """What happens after each step. SciPy tells its two callbacks apart by name."""
    takes_result = False
    if callback is not None:
        with contextlib.suppress(ValueError):  # Some built-ins have no signature.
            names = inspect.signature(callback).parameters
            takes_result = set(names) == {"intermediate_result"}

    def observe(nit: int, x: np.ndarray, f: Any) -> None:
        if iprint >= 2:
            if nit == 1:
                print(f"{'NIT':>5} {'FC':>5} {'OBJFUN':>16} {'GNORM':>16}")
            slope = np.linalg.norm(host.at(x).jacobian[0])
            print(f"{nit:5d} {host.functions[0].calls:5d} {f:16.6E} {slope:16.6E}")
        if callback is not None and takes_result:
            callback(intermediate_result=scipy.optimize.OptimizeResult(x=x, fun=f))
        elif callback is not None:
            callback(x)

    return observe
