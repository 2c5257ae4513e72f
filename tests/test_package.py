"""The shape of the package: its layers, and what importing it does."""

import ast
import subprocess
import sys
from pathlib import Path

import slsqp_jax

ROOT = Path(slsqp_jax.__file__).parent

# From the bottom up, as in docs/architecture.md.
LAYERS = [
    "_arrays _bounds _config _differences _flat_keywords _gram _keyword_checks _layout "
    "_loops _matrices _problem _results _scaling",
    "_inner _lsq",
    "_direction _hessian _lpeca _merit _qp _restoration _search _stabilisation "
    "_termination",
    "_assembly _combinations _memory _method _monitor _presets _progress _proposal "
    "_solver _state _stats _supervisor _warm_start",
    "__init__ _adjoint _diagnostics compat lpeca lsq parts",
]
LEVEL = {name: i for i, names in enumerate(LAYERS) for name in names.split()}


def test_imports_point_down_the_layers():
    upward = []
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if not isinstance(node, ast.ImportFrom) or node.level != len(parts):
                continue
            name = node.module or node.names[0].name
            if LEVEL[name.split(".")[0]] > LEVEL[parts[0]]:
                upward.append((parts, name))
    assert upward == []


def test_importing_needs_no_extra_and_changes_no_setting():
    script = """
import sys, jax
sys.modules.update(mpax=None, matplotlib=None)
before = dict(jax.config.values)
import slsqp_jax
assert before.items() <= jax.config.values.items()
print(all(hasattr(slsqp_jax, name) for name in slsqp_jax.__all__))
"""
    ended = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert ended.stdout.strip() == "True", ended.stderr
