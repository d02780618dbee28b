import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from unittest import SkipTest

import pytest

from bench.__main__ import main
from bench.support import public_data

CONTENT = b"the samples of a detector"


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A server on this machine with one published file, and that file's path there."""
    published = tmp_path / "mirror/owner/repository/commit/one.ljh"
    published.parent.mkdir(parents=True)
    published.write_bytes(CONTENT)
    files = {"pulses/one.ljh": ("owner/repository/commit", hashlib.sha256(CONTENT).hexdigest())}
    monkeypatch.setattr(public_data, "FILES", files)
    monkeypatch.setattr(public_data, "DATA", tmp_path / "data")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "mirror")) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", published
        server.shutdown()


def test_a_missing_file_is_fetched_and_a_damaged_one_replaced(mirror):
    with pytest.raises(SkipTest, match="make data"):
        public_data.real("pulses/one.ljh")
    main(["data", "--mirror", mirror[0]])
    assert public_data.real("pulses/one.ljh").read_bytes() == CONTENT
    public_data.real("pulses/one.ljh").write_bytes(b"damaged")
    main(["data", "--mirror", mirror[0]])
    assert public_data.real("pulses/one.ljh").read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("spoil", "cause"), [(lambda p: p.write_bytes(b"other"), "SHA256"), (lambda p: p.unlink(), "404")]
)
def test_a_wrong_or_missing_download_is_an_error_and_leaves_no_file(mirror, spoil, cause):
    spoil(mirror[1])
    with pytest.raises(SystemExit, match=f"could not fetch pulses/one.ljh .*{cause}"):
        main(["data", "--mirror", mirror[0]])
    assert not [path for path in public_data.DATA.rglob("*") if path.is_file()]
