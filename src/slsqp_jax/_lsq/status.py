"""How a least-squares solve ended."""

import equinox.internal as eqxi


class STATUS(eqxi.Enumeration):
    """The outcomes of `nnls`, `ldp` and `lsei`. `STATUS[code]` is a code's message."""

    successful = ""
    max_iter_reached = "The iteration limit came first. Raise `max_iter`."
    infeasible = "The constraints have no point in common."
    singular = (
        "The equalities are dependent, or the objective does not determine the rest of "
        "the solution. Remove the redundant rows, or regularise the objective."
    )
    nonfinite = "The data contain NaN or infinity, or the solution overflowed."
