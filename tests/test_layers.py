"""The imports run one way."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "qnvar_jax"
LAYERS = ["_math", "_inputs", "_core", "_loops", "_methods", "_host", "_searches", "_derivatives", "_frontends"]


def test_each_layer_imports_only_from_those_before_it():
    edges = {
        (path.relative_to(PACKAGE).parts[0], node.module.split(".")[1])
        for layer in LAYERS
        for path in (PACKAGE / layer).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("qnvar_jax.")
    }
    assert ("_core", "_inputs") in edges
    assert [edge for edge in edges if LAYERS.index(edge[0]) < LAYERS.index(edge[1])] == []
