"""`report` on the common mistakes, and the history, the plot and the progress bar."""

import functools

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose

import slsqp_jax as sj
from slsqp_jax import SLSQP, Bounds, SLSQPConfig, ToleranceConfig, plot, report

matplotlib.use("Agg")

RIGHT = dict(sign=1.0, least=0.0, cap=2.0, error=0.0, cone=0.0, flat=0.0)
CALLS = []


def profit(x, p):
    return -x["size"] + jnp.sum(
        (x["mix"] - 1) ** 2 + (p["flat"] * (x["mix"] - 9)) ** 40
    )


def gradient(x, p):
    mix = jax.grad(profit)(x, p)["mix"] * (1 - p["error"])
    return {"size": -1 + jnp.where(p["cone"] > 0, jnp.nan, 0 * x["size"]), "mix": mix}


def limits(x, p):
    return {
        "cap": p["sign"] * (p["cap"] - x["size"]),
        "floor": jnp.stack([9 + x["size"], x["size"] - p["least"]]),
    }


def solver(**keywords):
    return SLSQP(
        ineq_constraint_fn=limits,
        obj_grad_fn=gradient,
        bounds=Bounds(upper={"size": None, "mix": jnp.array([0.5, 50])}),
        **keywords,
    )


def _solve(p, dtype=float, **keywords):
    x0 = {"size": jnp.ones((), dtype), "mix": jnp.zeros(2, dtype)}
    return optx.minimise(profit, solver(**keywords), x0, p, max_steps=50, throw=False)


@functools.cache
def mistakes():
    """One batch, in which each member makes one mistake."""
    changes = [
        {},
        dict(sign=-1.0),
        dict(least=3.0),
        dict(error=2.0),
        dict(cone=1.0),
        dict(flat=1.0),
    ]
    batch = jax.tree.map(
        lambda *a: jnp.array(a), *(RIGHT | change for change in changes)
    )

    def note(**figures):
        CALLS.append(figures)

    sols = jax.jit(jax.vmap(functools.partial(_solve, history=True, verbose=note)))(
        batch
    )
    jax.effects_barrier()
    return sols


def member(i):
    return jax.tree.map(lambda a: a[i], mistakes())


def words(sol, **keywords):
    return " ".join(report(sol, **keywords).split())


@pytest.mark.parametrize(
    "i, phrases",
    [
        (
            0,
            [
                "Solved in",
                "ineq['cap'] 1 ",
                "upper bound on x['mix'][0] 1 ",
                "Inactive: 2 of 3",
                "1.0e-06 met",
            ],
        ),
        (1, ["(unbounded)", "Write a limit g(x) <= b as b - g(x)"]),
        (2, ["(infeasible)", "NOT met", "ineq['cap'] -0.", "ineq['floor'][1] -0."]),
        (3, ["Not solved", "run `check_derivatives`"]),
        (4, ["(nonfinite)", "the objective's derivative in x['size'] is nan"]),
        (5, ["after 50 steps", "Raise `max_steps`"]),
    ],
    ids=["right", "flipped", "contradictory", "wrong gradient", "NaN", "few steps"],
)
def test_report_explains_a_mistake(i, phrases):
    text = words(member(i))
    assert [phrase for phrase in phrases if phrase not in text] == [], text
    assert max(map(len, report(member(i)).splitlines())) <= 88


def test_report_is_short_and_summarises_a_batch():
    assert "and 1 more" in words(member(0), max_rows=1)
    text = words(mistakes())
    assert text.startswith("A batch of 6 solves, of which 1 succeeded.")
    assert "infeasible: 1," in text and "Members: 2" in text


def test_float32_a_short_history_and_the_progress_bar(capsys):
    config = SLSQPConfig(tolerance=ToleranceConfig(rtol=1e-12))
    sol = _solve(
        RIGHT, jnp.float32, config=config, history=1, verbose=sj.ProgressBar(4)
    )
    text, steps = words(sol), int(sol.stats["num_steps"])
    assert "tighter than float32 can deliver" in text and "1.5e-05 met" in text
    assert steps > 1 and sol.stats["history"]["step"].tolist() == [steps - 1, steps]
    jax.effects_barrier()
    drawn = capsys.readouterr().err
    assert drawn.count("\r") == steps + 1 and drawn.endswith(
        f"[####] 100%  step {steps}\n"
    )


def test_the_history_and_a_verbose_callable_see_every_step():
    sols, sol = mistakes(), member(0)
    assert len(CALLS) == sols.stats["num_steps"].sum()
    assert CALLS[0]["step"] == ("step", 1) and CALLS[0]["stationarity"][0] == "|grad L|"
    steps, history = int(sol.stats["num_steps"]), sol.stats["history"]
    assert (
        history["step"].shape == (51,) and np.isnan(history["step"][steps + 1 :]).all()
    )
    first, last = (
        {key: column[i] for key, column in history.items()} for i in (0, steps)
    )
    assert (first["objective"], first["violation"], first["stationarity"]) == (1, 0, 2)
    assert last["objective"] == sol.stats["objective"] and last["working_set_size"] == 2
    assert history["objective"][1] in [call["objective"][1] for call in CALLS[:6]]
    assert np.nansum(history["step_length"]) >= 1


def test_the_history_costs_nothing_when_off():
    def jaxpr(**keywords):
        return str(jax.make_jaxpr(lambda p: _solve(p, **keywords))(RIGHT))

    assert "[51,7]" in jaxpr(history=True)
    plain = jaxpr()
    assert "[51" not in plain and "callback" not in plain


def test_plot_draws_the_history():
    sol = member(5)
    objective, residuals, *_ = plot(sol).axes
    assert_allclose(objective.lines[0].get_ydata(), sol.stats["history"]["objective"])
    assert residuals.get_yscale() == "log"
    figure = plot(mistakes())
    figure.canvas.draw()
    assert len(figure.axes[0].lines) == 6


def test_misuse_is_named():
    sol = member(0)
    del sol.stats["history"]
    with pytest.raises(ValueError, match="history=True"):
        plot(sol)
    with pytest.raises(TypeError, match="sol"):
        report(sol.value)
    with pytest.raises(TypeError, match="needs values"):
        jax.jit(report)(sol)
    with pytest.raises(ValueError, match="`history`"):
        SLSQP(history=-1)
