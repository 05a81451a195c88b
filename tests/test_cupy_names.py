"""CuPy imports without a device, so it can be asked whether it has each function that the source calls."""

import os
import re
import subprocess
import sys

import array_api_strict
import numpy as np
import pytest

from streamid.compute.linalg import refuse_if_singular
from support import ROOT

ASK = """
import ast, functools, importlib.util, pathlib, sys, types

def load(module):
    if module != "cupyx.scipy.linalg":
        return importlib.import_module(module)
    # This one loads cuBLAS, so its names are read from its source.
    tree = ast.parse(pathlib.Path(importlib.util.find_spec(module).origin).read_text())
    return types.SimpleNamespace(**{node.name: 0 for node in ast.walk(tree) if isinstance(node, ast.alias)})

for name in sys.argv[1:]:
    module, path = name.split(":")
    try:
        functools.reduce(getattr, path.split("."), load(module))
    except AttributeError:
        print(name)
"""


def names_called():
    source = "".join(path.read_text() for path in (ROOT / "streamid").rglob("*.py"))
    standard = re.findall(r"(?:\bxp|namespace\(\w+\))\.((?:linalg\.)?\w+)", source)
    own = re.findall(r'import_module\("(cupy[\w.]*)"\)\.([\w.]+)', source)
    return {f"array_api_compat.cupy:{name}" for name in standard} | {":".join(pair) for pair in own}


def test_cupy_has_every_function_that_is_called():
    if not (folder := os.environ.get("STREAMID_TEST_CUPY")):
        pytest.skip("STREAMID_TEST_CUPY does not name a folder in which CuPy is installed")
    names, absent = names_called(), "cupy:linalg.no_such_function"
    assert {"array_api_compat.cupy:linalg.eigh", "cupyx.scipy.linalg:solve_triangular"} < names
    environment = os.environ | {"PYTHONPATH": folder}
    done = subprocess.run(
        [sys.executable, "-c", ASK, absent, *names], capture_output=True, text=True, env=environment
    )
    assert (done.returncode, done.stdout.split()) == (0, [absent]), done.stderr


@pytest.mark.parametrize("bad", [0.0, np.nan])
def test_a_singular_triangle_raises_on_a_device_as_it_does_on_the_cpu(bad):
    def triangle(corner):
        return array_api_strict.asarray(
            [[2.0, 1.0], [0.0, corner]], device=array_api_strict.Device("device1")
        )

    refuse_if_singular(triangle(1e-200))
    with pytest.raises(np.linalg.LinAlgError):
        refuse_if_singular(triangle(bad))
