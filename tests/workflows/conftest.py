from pathlib import Path

import pytest


@pytest.fixture
def counting(tmp_path, monkeypatch):
    """An empty working folder with a recipe, r.txt, that counts `experiment.discs`."""
    monkeypatch.chdir(tmp_path)
    Path("r.txt").write_text("[objects]\nsize = 14\n")
