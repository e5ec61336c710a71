"""Machine code kept on disk between runs. It is off until `enable` is called.

An entry is named by a hash of all that went into it, so a stale one is never found. It holds a
checksum, so a damaged one is never used.
"""

import contextlib
import hashlib
import os
import pathlib
import sys
import tempfile

import jax

_FORMAT = b"bucy object 1\n"
_MOST_BYTES = 2**28
_folder: pathlib.Path | None = None


def enable(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep the kernel's code, and XLA's, under `folder`.

    The default is `$BUCY_CACHE_DIR`, or else `bucy` in the user's cache directory. If the folder
    cannot be made, or others can write to it, nothing is kept.
    """
    global _folder
    with contextlib.suppress(OSError, RuntimeError):
        root = pathlib.Path(folder or os.environ.get("BUCY_CACHE_DIR") or _default_folder())
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Windows has access lists instead, and reports every folder as writable by all.
        is_shared = sys.platform != "win32" and root.stat().st_mode & 0o022
        if is_shared or not os.access(root, os.W_OK):
            return
        _folder = root / "kernels"
        _folder.mkdir(exist_ok=True)
        if jax.config.jax_compilation_cache_dir is None:  # type: ignore
            jax.config.update("jax_compilation_cache_dir", str(root / "xla"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        _prune(root)


def read(key: str) -> bytes | None:
    if _folder is None:
        return None
    try:
        entry = (_folder / key).read_bytes()
    except OSError:
        return None
    code = entry[len(_FORMAT) + hashlib.sha256().digest_size :]
    return code if entry == _entry(key, code) else None


def write(key: str, code: bytes) -> None:
    if _folder is not None:
        with contextlib.suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=_folder, delete=False) as file:
                file.write(_entry(key, code))
            os.replace(file.name, _folder / key)


def _default_folder() -> pathlib.Path:
    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    home = os.environ.get("XDG_CACHE_HOME") or local or pathlib.Path.home() / ".cache"
    return pathlib.Path(home, "bucy")


def _entry(key: str, code: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(key.encode() + code).digest() + code


def _prune(root: pathlib.Path) -> None:
    """Drop the oldest entries beyond the limit on the cache's size."""
    paths = [*root.glob("kernels/" + "?" * 64), *root.glob("xla/*-cache")]
    total = 0
    for path in sorted(paths, key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > _MOST_BYTES:
            path.unlink()
