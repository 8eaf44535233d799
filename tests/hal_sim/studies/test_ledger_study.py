from tests.support import fairsun_json


def test_the_benchmark_books_its_days_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr("hal_sim.studies.ledger.FLUSH_EVERY_S", 3600.0)
    result = fairsun_json("study", "ledger", "--owners", 8, "--days", 2, "--folder", tmp_path)
    assert 0.1 <= result["file_mb"] < 1
    assert not list(tmp_path.iterdir())
