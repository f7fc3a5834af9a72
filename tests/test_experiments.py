"""Downloads, from a server on loopback, and the manual's tables."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from experiments import cases, data, report

CONTENT = bytes(range(256)) * 40


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(404 if self.path == "/absent" else 200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        self.wfile.write({"/broken": CONTENT[:100], "/wrong": CONTENT[::-1]}.get(self.path, CONTENT))

    def log_message(self, *_):
        pass


@pytest.fixture
def folder(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        sources = {
            name: {
                "url": f"http://127.0.0.1:{server.server_port}/{name}",
                "sha256": hashlib.sha256(CONTENT).hexdigest(),
            }
            for name in ("good", "wrong", "broken", "absent")
        }
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(data, "SOURCES", sources)
        monkeypatch.setattr(data, "FOLDER", tmp_path / "data")
        yield tmp_path / "data"
        server.shutdown()


def test_a_download_is_kept_and_checked_again_when_it_is_read(folder):
    assert data.fetch("good").read_bytes() == CONTENT
    data.SOURCES["good"]["url"] = data.SOURCES["absent"]["url"]
    assert list(folder.iterdir()) == [data.fetch("good")]
    (folder / "good").write_bytes(b"changed")
    with pytest.raises(ValueError, match="checksum. Delete"):
        data.fetch("good")


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("wrong", ValueError, "checksum"),
        ("broken", ConnectionError, "Try again"),
        ("absent", ConnectionError, "404"),
    ],
)
def test_a_failed_download_says_why_and_leaves_nothing(name, error, message, folder):
    with pytest.raises(error, match=message):
        data.fetch(name)
    assert not folder.exists()


def test_every_table_names_cases_and_every_case_has_a_table_and_a_result():
    found = (each[2] for page in report.PAGES for each in report.TABLE.finditer(page.read_text()))
    shown = {str(case) for names in found for case in report.cases_of(names)}
    assert shown == set(map(str, cases.Case.every())) == {path.stem for path in cases.RESULTS.iterdir()}


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_the_tables_show_the_committed_results(page):
    assert report.rewritten(page) == page.read_text()


def test_a_table_is_rewritten_from_its_saved_rows(tmp_path, monkeypatch):
    rows = [{"seed": 0, "rmse": 1.23456, "seconds": 1234.5}, {"seed": 1, "rmse": None, "seconds": 7.891}]
    monkeypatch.setattr(cases, "RESULTS", tmp_path)
    (case,) = cases.Case.named("heaton.default")
    case.save({"commit": "abc1234", "machine": "abacus", "threads": 2, "rows": rows})
    page = tmp_path / "page.md"
    page.write_text("Before.\n<!-- heaton.default: rmse, seconds -->\n| stale |\n<!-- end -->\nAfter.\n")
    text = report.rewritten(page)
    assert "| rmse | seconds |\n| --- | --- |\n| 1.235 | 1,234 |\n|  | 7.89 |\n" in text
    assert "2 threads (abacus) at abc1234" in text
    assert text.startswith("Before.") and text.endswith("<!-- end -->\nAfter.\n") and "stale" not in text


def test_cases_are_found_by_name():
    assert list(map(str, cases.Case.named("noaa"))) == ["noaa.default", "noaa.mcmc"]
    assert "scoreboard.suite" in map(str, cases.Case.named("headline"))
    with pytest.raises(ValueError, match="no case 'noah'.*noaa.mcmc"):
        cases.Case.named("noah")
