"""The JAX settings that the command line, unlike an import, may change."""

import os
import re
import sys
from pathlib import Path

import jax
import jaxlib.version

# In this range of releases, XLA prints warnings for each program that it loads from the cache or,
# on some processors, a page of errors (jax-ml/jax#38445). Python cannot silence it by then.
_NOISY_FROM, _QUIET_FROM = (0, 9, 0), (0, 10, 2)


def set_up_jax() -> None:
    """Turn on 64-bit mode, and keep compiled code from one command to the next."""
    jax.config.update("jax_enable_x64", True)
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"]:
        return
    release = tuple(map(int, re.findall(r"\d+", jaxlib.version.__version__)[:3]))
    if _NOISY_FROM <= release < _QUIET_FROM:
        return
    try:
        folder = _user_cache() / "groupacv-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # What is cached gets executed.
    except (OSError, RuntimeError):  # Read-only, or no home folder at all.
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _user_cache() -> Path:
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(given):
        return Path(given)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
