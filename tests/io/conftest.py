import shutil
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def sample():
    """Copies one of the made-up files in `fixtures/files` here."""

    def copy(name):
        source = Path(__file__).parents[1] / "fixtures" / "files" / name
        (shutil.copytree if source.is_dir() else shutil.copyfile)(source, name)
        return Path(name)

    return copy
