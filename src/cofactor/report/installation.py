"""What this installation computes with."""

import importlib.metadata
import os
import platform
from typing import Any

from cofactor.compiled.pools import loaded_pools
from cofactor.compiled.threads import thread_count
from cofactor.display.tables import table
from cofactor.linalg.sparse.backends.cholmod import why_unavailable
from cofactor.linalg.sparse.factor import INSTALL_HINT, sparse_backend
from cofactor.version import __version__


def installation() -> dict[str, Any]:
    """The facts of `cofactor info`: versions, the sparse back end, and the pools of threads."""
    missing = why_unavailable()
    packages = ["numpy", "scipy", "numba"]
    if not missing:
        packages.append("scikit-sparse")
    pools = [
        {
            "api": pool["user_api"],
            "library": pool["internal_api"],
            "version": pool.get("version"),
            "architecture": pool.get("architecture"),
            "threads": pool["num_threads"],
            "file": pool["filepath"],
        }
        for pool in sorted(loaded_pools().info(), key=lambda pool: pool["filepath"])
    ]
    return {
        "versions": {
            "cofactor": __version__,
            "python": platform.python_version(),
            **{name: importlib.metadata.version(name) for name in packages},
        },
        "sparse_backend": sparse_backend(),
        "cholmod_missing": missing,
        "threads": thread_count(),
        "pools": pools,
    }


def installation_text(facts: dict[str, Any]) -> str:
    """The facts of `installation` for a terminal."""
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    sparse = {"cholmod": "CHOLMOD", "scipy": "SuperLU (SciPy)"}[facts["sparse_backend"]]
    back_ends = [
        ("dense back end", "LAPACK QR"),
        ("sparse back end", sparse),
        ("kernel threads", str(facts["threads"])),
    ]
    lines = [versions, "", table(back_ends), "", *map(_pool_line, facts["pools"])]
    if facts["cholmod_missing"]:
        lines += ["", f"CHOLMOD is not in use: {facts['cholmod_missing']}. For it, {INSTALL_HINT}."]
    return "\n".join(lines)


def _pool_line(pool: dict[str, Any]) -> str:
    kind = {"blas": "BLAS", "openmp": "OpenMP"}.get(pool["api"], pool["api"])
    library = " ".join(filter(None, (pool["library"], pool["version"], pool["architecture"])))
    return f"{kind}: {library}, {pool['threads']} threads ({os.path.basename(pool['file'])})"
