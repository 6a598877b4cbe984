"""`diffmech fetch`, against a local server that answers as the MPC's documents say."""

import http.server
import json
import threading
from pathlib import Path

import pytest

import diffmech as dm

SAMPLE = (Path(__file__).parents[2] / "experiments/sample.obs").read_text()
TEMPORARY = "P21abcD"
NO_OBSERVATIONS = '<?xml version="1.0"?>\n<ades version="2022"></ades>'
OPTICAL = (
    "<optical><trkSub>P21abcD</trkSub><mode>CCD</mode><stn>F51</stn><obsTime>2024-01-11T0{0}:19:46Z"
    "</obsTime><ra>209.3{0}</ra><dec>-9.2{0}</dec><astCat>Gaia3</astCat></optical>"
)
ON_THE_PAGE = {
    "XML": f'<ades version="2022">{"".join(map(OPTICAL.format, "789"))}</ades>',
    "OBS80": "\n".join(f"     {TEMPORARY}{line[12:]}" for line in SAMPLE.splitlines()[1:4]),
}


class Service(http.server.BaseHTTPRequestHandler):
    """It answers badly for some names."""

    def do_GET(self):
        asked = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.asked.append((self.path, asked))
        assert self.headers["Content-Type"] == "application/json"
        is_page = "get-obs-neocp" in self.path
        (name,), (layout,) = asked["trksubs" if is_page else "desigs"], asked["output_format"]
        text = (ON_THE_PAGE if is_page else {"OBS80": SAMPLE, "XML": "<ades/>"})[layout]
        text = NO_OBSERVATIONS if name == "lapsed" else text
        reply = {"nothing": "[{}]", "page": "<html>"}.get(name, json.dumps([{layout: text}, 200]))
        known = (TEMPORARY, "lapsed") if is_page else ("2023 DW", "nothing", "page", "cut")
        self.send_response(200 if name in known else 500)
        self.send_header("Content-Length", str(len(reply) + (name == "cut")))
        self.end_headers()
        self.wfile.write(reply.encode())

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def service(monkeypatch):
    with http.server.HTTPServer(("127.0.0.1", 0), Service) as server:
        server.asked, server.root = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("DIFFMECH_MPC_URL", f"{server.root}/api/get-obs")
        monkeypatch.setattr("diffmech.cli._fetch.MPC_URL", f"{server.root}/the-default")
        yield server
        server.shutdown()


def test_fetch_prints_or_saves_what_the_service_sends(command, service):
    assert command("fetch", "2023 DW") == (0, "<ades/>\n", "")
    assert service.asked == [("/api/get-obs", {"desigs": ["2023 DW"], "output_format": ["XML"]})]
    assert command("fetch", "2023", "DW", "--format", "obs80", "-o", "got") == (0, "", "")
    assert Path("got").read_text() == SAMPLE


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("unknown", "answered 500"),
        ("nothing", "no observations"),
        ("page", "<html>"),
        ("cut", "cut short"),
        ("lapsed", "Confirmation Page sent no observations"),
    ],
)
def test_a_bad_reply_keeps_the_old_file(command, name, words):
    Path("got").write_text("old")
    status, _, err = command("fetch", name, "-o", "got")
    assert (status, Path("got").read_text()) == (2, "old")
    assert words in err


@pytest.mark.parametrize("layout", ["xml", "obs80"])
@pytest.mark.parametrize("switch", [(), ("--neocp",)])
def test_a_temporary_name_is_found_on_the_confirmation_page(command, service, layout, switch):
    assert command("fetch", TEMPORARY, "--format", layout, "-o", "got", *switch) == (0, "", "")
    question = {"trksubs": [TEMPORARY], "output_format": [layout.upper()]}
    assert service.asked[-1] == ("/api/get-obs-neocp", question)
    assert len(service.asked) == (1 if switch else 2)
    (found,) = dm.io.read_observations("got")
    assert (found.object, len(found)) == (TEMPORARY, 3)


@pytest.mark.slow
def test_what_the_page_sends_can_be_fitted(command, monkeypatch):
    lines = (f"     {TEMPORARY}{line[12:]}" for line in SAMPLE.splitlines()[1:])
    monkeypatch.setitem(ON_THE_PAGE, "OBS80", "\n".join(lines))
    command("fetch", TEMPORARY, "--format", "obs80", "-o", "got")
    status, out, _ = command("fit", "got", "--json")
    assert (status, json.loads(out)["object"], json.loads(out)["status"]) == (0, TEMPORARY, "ok")


@pytest.mark.parametrize("name", ["433", "2024 AB", "2024AB1", "1P", "C/2020 F3", "cut"])
def test_the_page_is_not_asked_about_a_designation_or_after_a_broken_reply(command, service, name):
    assert command("fetch", name)[0] == 2
    assert [path for path, _ in service.asked] == ["/api/get-obs"]


@pytest.mark.parametrize(
    ("given", "derived"),
    [
        ("", "/get-obs-neocp"),
        ("/mirror/", "/mirror/get-obs-neocp"),
        ("/v2/get-obs/?key=1", "/v2/get-obs-neocp?key=1"),
        ("/api/get-obs-neocp", "/api/get-obs-neocp"),
    ],
)
def test_the_pages_address_is_on_the_server_that_was_named(service, given, derived):
    assert "<optical>" in dm.io.fetch_observations(TEMPORARY, url=service.root + given)
    assert service.asked[-1][0] == derived


def test_an_empty_address_does_not_stand_for_the_default(command, service):
    status, _, err = command("fetch", "2023 DW", "--url", "")
    assert (status, service.asked) == (2, [])
    assert "not a web address" in err
