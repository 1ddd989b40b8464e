"""The examples in docstrings run, and give what they show."""

import doctest
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = [
    path for folder in ("oomi_gym", "envs", "agents") for path in ROOT.glob(f"{folder}/**/*.py")
]
MODULES = {
    "oomi_gym." + ".".join(path.relative_to(ROOT).with_suffix("").parts).removeprefix("oomi_gym.")
    for path in FILES
    if ">>>" in path.read_text(encoding="utf-8")
}


@pytest.mark.parametrize("name", sorted(MODULES))
def test_a_modules_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = importlib.import_module(name.removesuffix(".__init__"))
    failed, tried = doctest.testmod(module, optionflags=doctest.ELLIPSIS)
    assert (failed, tried > 0) == (0, True)
