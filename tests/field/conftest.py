import pytest


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NANOTWIN_CACHE_DIR", str(tmp_path / "cache é"))
    return tmp_path / "cache é"
