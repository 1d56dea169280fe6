"""The fits and tables that come with krillfit."""

import functools
import hashlib
import tomllib
from pathlib import Path


def folder(name: str) -> Path:
    """`fits` or `calendar_data`: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / name if (package / name).is_dir() else package.parent / name


def fits() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in folder("fits").glob("*.toml")))


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@functools.cache
def provenance() -> dict[str, dict[str, str]]:
    """The status and source of each shipped table, by its hash, so that no edit inherits them."""
    data = folder("calendar_data")
    sources = tomllib.loads((data / "sources.toml").read_text(encoding="utf-8"))
    return {digest((data / name).read_bytes()): entry for name, entry in sources.items()}


def model_like(source: bytes) -> Path | None:
    """The shipped example that this is a copy of, but for its line ends."""
    files = folder("fits").glob("*.py")
    return next(
        (path for path in files if path.read_bytes().splitlines() == source.splitlines()), None
    )
