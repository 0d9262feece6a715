"""The kernels' machine code on disk.

Each version of a kernel is one file. Its name is a digest of all that went into the code, and it
begins with a checksum. There is no index. So old code is never found, a damaged file is compiled
again and replaced, processes need no lock, and the folder may be copied and made read-only.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.misc.appdirs import AppDirs

from cofactor.compiled.fingerprint import fingerprint
from cofactor.drafts import drafts_of

# LLVM's names of the portable processors, the fastest first, with the features that each needs.
# The first is the x86-64 psABI's level 3, which Intel has had since 2013 and AMD since 2015.
PORTABLE = {
    "x86-64-v3": {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"},
    "generic": set(),
}
# Numba's settings that change the code.
_SETTINGS = "BOUNDSCHECK DEBUGINFO_DEFAULT LOOP_VECTORIZE OPT SLP_VECTORIZE USING_SVML".split()  # noqa: SIM905
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Target(NamedTuple):
    """A processor, as Numba describes it to LLVM."""

    triple: str  # the architecture and the operating system
    name: str
    features: str  # such as "+avx2,-avx512f"

    def portable(self) -> list["Target"]:
        """The portable processors whose code runs on this one."""
        present = {feature[1:] for feature in self.features.split(",") if feature.startswith("+")}
        usable = [name for name, needed in PORTABLE.items() if needed <= present]
        return [Target(self.triple, name, "") for name in usable]


class KernelCache(NullCache):
    """Stands in for Numba's cache of one kernel.

    Parameters
    ----------
    function : the kernel's Python function
    recipe : all else that decides its code, such as the compiler's options
    """

    # Whether portable code serves where there is none for this very processor.
    accepts_portable = True
    # The last failure to save, of any kernel. A fit goes on regardless; `precompile` must not.
    failure: OSError | None = None

    def __init__(self, function: Callable[..., Any], recipe: object) -> None:
        self._function = function
        self._recipe = recipe
        self._beside = Path(function.__code__.co_filename).parent / "__pycache__"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel for these types of arguments, or None if no sound file has it."""
        context.refresh()
        own = Target(*context.codegen().magic_tuple())
        for target in [own, *own.portable()] if self.accepts_portable else [own]:
            name = self._file_name(signature, target)
            for folder in _folders(self._beside):
                if payload := _read(folder / name):
                    # A class of the caller's, which the code refers to, may be gone.
                    with contextlib.suppress(ImportError, AttributeError):
                        return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save the code in the first folder that takes it."""
        if compiled.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        name = self._file_name(signature, Target(*compiled.codegen.magic_tuple()))
        payload = serialize.dumps(compiled._reduce())
        failures = []
        for folder in _folders(self._beside):
            try:
                _write(folder / name, payload)
            except OSError as error:
                failures.append(OSError(error.errno, error.strerror, str(folder)))
                continue
            if folder == self._beside:  # Any other folder may serve several installations.
                _remove_older(folder / name)
            return
        KernelCache.failure = failures[0]

    @functools.cached_property
    def _content(self) -> str:
        """The digest of the code. It is taken on first use, when all that it names is defined."""
        return fingerprint(self._function, _recipe_digest(self._recipe))

    def _file_name(self, signature: Any, target: Target) -> str:
        """KERNEL-USE-CONTENT.nbc, where the use is the arguments' types and the platform."""
        arguments, _ = sigutils.normalize_signature(signature)
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = [repr(getattr(config, name, None)) for name in _SETTINGS]
        use = fingerprint(tuple(arguments), *target, *versions, np.__version__, settings)
        module = self._function.__module__.rpartition(".")[2]
        return f"{module}.{self._function.__qualname__}-{use}-{self._content}.nbc"


_recipe_digest = functools.cache(fingerprint)


def kernel_of(event: Any) -> str | None:
    """The name of the kernel in one of Numba's compile events, or None for any other function."""
    dispatcher = event.data["dispatcher"]
    if not isinstance(getattr(dispatcher, "_cache", None), KernelCache):
        return None
    return f"{dispatcher.py_func.__module__}.{dispatcher.py_func.__qualname__}"


def _folders(beside: Path) -> list[Path]:
    """Where kernels are looked for and saved: as told, `beside` their source, or for the user.

    A folder that the user has chosen stands alone, unless it or the installation is read-only.
    """
    usual = [beside, Path(AppDirs("numba", appauthor=False).user_cache_dir, "cofactor")]
    if not config.CACHE_DIR:
        return usual
    chosen = Path(config.CACHE_DIR, "cofactor")
    return [chosen] if _is_writable(chosen) and _is_writable(beside) else [chosen, *usual]


def _is_writable(folder: Path) -> bool:
    """Whether the folder may be written to, or be made."""
    existing = next(filter(os.path.exists, [folder, *folder.absolute().parents]), folder)
    return os.path.isdir(existing) and os.access(existing, os.W_OK)


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that no file can pass for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    """What `_write` was given, or None if the file is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    return payload if checksum == _checksum(path, payload) else None


def _write(path: Path, payload: bytes) -> None:
    """Write the file whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with drafts_of([path]) as drafts:
        drafts[path].write_bytes(_checksum(path, payload) + payload)
        drafts[path].replace(path)


def _remove_older(path: Path) -> None:
    """Remove the files of the same kernel and use that have another content."""
    kernel_and_use = path.name.rpartition("-")[0]
    with contextlib.suppress(OSError):
        for other in path.parent.glob(f"{kernel_and_use}-*.nbc"):
            if other != path:
                other.unlink()
