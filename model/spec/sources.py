"""A fingerprint of the package's own source, which keeps a cache from outliving the code that filled it."""

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]


@cache
def source_digest(*folders: str) -> str:
    """Return a hash that changes with any Python file in or below these folders of the package."""
    paths = sorted(path for folder in folders for path in (_PACKAGE / folder).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
