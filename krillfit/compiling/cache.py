"""Compiled models, kept on disk between runs. KRILLFIT_CACHE names the folder, or is `off`."""

import contextlib
import hashlib
import os
import platform
import warnings
from pathlib import Path

import filelock
import jax
import platformdirs

_MOST_BYTES = 300_000_000


def switch_on() -> None:
    """A cache that the user has set up for JAX is left as it is. No fault here fails a run."""
    chosen = os.environ.get("KRILLFIT_CACHE", "")
    if chosen.casefold() == "off" or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # Machines may share a home folder, and compiled code suits only its own processor.
    machine = hashlib.sha256(f"{platform.node()} {platform.machine()}".encode()).hexdigest()[:12]
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("krillfit")).expanduser() / machine
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        with contextlib.suppress(OSError):
            _remove_damaged(folder)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _remove_damaged(folder: Path) -> None:
    """JAX never replaces an entry, and one that lacks its time of last use stops all its writes."""
    damaged = [entry for entry in folder.glob("*-cache") if _is_damaged(entry)]
    if damaged:
        # Under JAX's own lock, no other run is between writing an entry and writing its time.
        with filelock.FileLock(folder / ".lockfile", timeout=1):
            for entry in filter(_is_damaged, damaged):
                entry.unlink(missing_ok=True)


def _is_damaged(entry: Path) -> bool:
    """JAX writes the time after the entry. So an entry that is newer was cut short or changed."""
    try:
        last_use = entry.with_name(entry.name.removesuffix("-cache") + "-atime").stat()
        content = entry.stat()
    except FileNotFoundError:
        return True
    return content.st_size == 0 or content.st_mtime_ns > last_use.st_mtime_ns
