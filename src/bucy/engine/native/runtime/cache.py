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
import warnings

import jax
from jax.experimental.compilation_cache import compilation_cache

from ....errors import OptionError

_FORMAT = b"bucy object 1\n"
_MOST_BYTES = 2**28
_folder: pathlib.Path | None = None


def enable(folder: str | os.PathLike[str] | None = None) -> bool:
    """Keep the kernel's code, and XLA's, under `folder`, and return whether that can be done.

    The default is `$BUCY_CACHE_DIR`, or else `bucy` in the user's cache directory. If the folder
    cannot be made, or others can write to it, nothing is kept.
    """
    global _folder
    with contextlib.suppress(OSError, RuntimeError):
        root = pathlib.Path(folder or os.environ.get("BUCY_CACHE_DIR") or _default_folder())
        root = root.absolute()
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Windows has access lists instead, and reports every folder as writable by all.
        is_shared = sys.platform != "win32" and root.stat().st_mode & 0o022
        if is_shared or not os.access(root, os.W_OK):
            return False
        (root / "kernels").mkdir(exist_ok=True)
        ours = _folder and str(_folder.parent / "xla")
        _folder = root / "kernels"
        if jax.config.jax_compilation_cache_dir in (None, ours):  # type: ignore
            # JAX decides on its cache at the first compile, which may have been made.
            compilation_cache.reset_cache()
            jax.config.update("jax_compilation_cache_dir", str(root / "xla"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        _prune(root)
        return True
    return False


def enable_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled code on disk, as the `bucy` command does, so that a later run starts sooner.

    It holds for the rest of the process. It also switches on JAX's persistent compilation cache,
    unless that has a folder already.

    Args:
        folder: Where to keep the code. The default is the command's: `$BUCY_CACHE_DIR`, or else
            `bucy` in your cache directory. The code there is run, so only you may write to it.
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise OptionError(f"enable_cache takes the path of a folder, not {folder!r}.")
    if not enable(folder and os.path.expanduser(folder)):
        warnings.warn(
            f"Compiled code is not kept in {folder or 'the default folder'}: it cannot be made or "
            "written to, or other users can write to it. Pass a folder of your own.",
            stacklevel=2,
        )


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
