"""The rules for the source that docs/architecture.md states."""

import re

from tests.helpers import ROOT

SOURCES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "gaussjax").rglob("*.py")}
LAYERS = ["kernels", "linalg", "targets", "methods", "runs", "probability", "fitting"]


def test_imports_run_one_way():
    for path, text in SOURCES.items():
        for layer in set(path.relative_to(ROOT).parts) & set(LAYERS):
            higher = "|".join(LAYERS[LAYERS.index(layer) + 1 :]) or "nothing"
            assert not re.search(rf"(?m)^from gaussjax\._src\.({higher})\b", text), path
