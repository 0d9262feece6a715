"""Seeded random linear models of every kind, beside the oracle in high precision.

`python -m tests.engine.differential COUNT` runs so many draws, and prints how they ended.

All numbers of a draw are short binary fractions. So its ranks are exact, and its observations meet
their exact conditions, in doubles as well as in the oracle.
"""

import collections
import contextlib
import decimal
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse

import cofactor as cf
from cofactor.stochastic import Diagonal, Kronecker, Propagated, SparsePlusLowRank
from tests.engine import precise_oracle

N = 12  # observations
PATHS = "dense", "cholmod", "scipy"
COVARIANCES = "diagonal", "blocks", "band", "dense", "kronecker", "propagated", "shared", "weights"
# In half of the draws these limits are lowered, so that a small model takes the way of a large one.
AS_IF_LARGE = {
    "cofactor.stochastic.sparse._BLOCK_UP_TO": 3,
    "cofactor.stochastic.sparse._BLOCK_FILL_FROM": 0.5,
    "cofactor.stochastic.propagation._SHARED_ABOVE": 4,
    "cofactor.stochastic.propagation._LONGER_THAN_ROWS": 2,
    "cofactor.engine.linear.extended_weights._BORDER_UP_TO": 0,
    "cofactor.engine.linear.extended_weights._DENSE_FROM": 0,
    "cofactor.engine.linear.step._RESCUE_UP_TO": 0,
    "cofactor.linalg.sparse.parts.DENSE_UP_TO": 0,
    "cofactor.linalg.sparse.inverse.DENSE_UP_TO": 0,
    "cofactor.linalg.sparse.inverse._FEW_ROWS": 0,
    "cofactor.linalg.symmetric.DENSE_UP_TO": 0,
}
WITHIN = 1e-3  # of a standard deviation, and relative for the statistics
ROBUST_WITHIN = 1e-2  # the loosest tolerance at which the reweighting ends


def short(rng, size):
    """Normal numbers in steps of 1/64."""
    return np.round(64 * rng.normal(size=size)) / 64


def triangle(rng, size, singular):
    """The root of a covariance. A singular one lacks a column."""
    root = np.tril(rng.integers(-2, 3, (size, size)), -1) / 4 + np.eye(size)
    return np.delete(root, rng.integers(size), axis=1) if singular else root


def covariance(rng, kind, singular, sigma):
    """The argument that gives it, and a root of it: one in doubles, or W⁻¹ for weights."""
    S = sigma[:, None]
    sparse = scipy.sparse.csr_array
    own = np.diag(sigma * (rng.random(N) > 0.15 * singular))
    if kind == "diagonal":
        return {"sigma": own.diagonal()}, own
    if kind == "blocks":
        roots = [triangle(rng, 3, singular and rng.random() < 0.4) for _ in range(N // 3)]
        root = S * scipy.linalg.block_diag(*roots)
        Q = root @ root.T
        return {"cov": np.array([Q[k : k + 3, k : k + 3] for k in range(0, N, 3)])}, root
    if kind == "band":
        share = rng.choice([1 / 16, 1 / 4, 1 / 2, 3 / 4])
        root = S * (np.eye(N) + share * np.eye(N, k=-1))[:, : N - singular]
        return {"cov": sparse(root @ root.T)}, root
    if kind == "dense":
        root = S * triangle(rng, N, singular)
        return {"cov": root @ root.T}, root
    if kind == "kronecker":
        first = S[:3] * triangle(rng, 3, singular)
        second = triangle(rng, N // 3, False)
        factor = sparse if rng.random() < 0.5 else np.asarray
        return {"cov": Kronecker(first @ first.T, factor(second @ second.T))}, np.kron(
            first, second
        )
    shared = rng.choice(sigma) * np.column_stack([np.ones(N), rng.integers(-1, 2, N)])
    root = np.hstack([own, shared])
    if kind == "propagated":
        return {"cov": Propagated(sparse(root), Diagonal(np.ones(N + 2)))}, root
    if kind == "shared":
        return {"cov": SparsePlusLowRank(sparse(own**2), shared)}, root
    whitener = (np.eye(N) - np.eye(N, k=-1) / 2) / sigma
    return {"weights": sparse(whitener.T @ whitener)}, S * np.tril(
        0.5 ** np.subtract.outer(*[np.arange(N)] * 2)
    )


def design(rng, has_defect):
    """Differences, as in levelling, perhaps in several parts; or small whole numbers."""
    u = int(rng.integers(3, 8))
    if rng.random() < 0.5:
        parts = rng.integers(0, rng.integers(1, 4), u) if has_defect else np.zeros(u, int)
        pairs = np.argwhere(np.triu(parts[:, None] == parts, 1))
        pairs = pairs if len(pairs) else np.array([[0, 1]])
        start, end = rng.choice(pairs, N).T
        A = np.eye(u)[end] - np.eye(u)[start]
        return A if has_defect else A[:, 1:]
    A = rng.integers(-3, 4, (N, u)) * (rng.random((N, u)) < 0.6) * 1.0
    if has_defect:
        A[:, -1] = A[:, :-1] @ rng.integers(-1, 2, u - 1)
    return A * 2.0 ** rng.integers(-4, 5, u)


def constraints_for(rng, A, x, sigma):
    """None, fixed or stochastic ones; of rows like those of A, which leave its defect, or any."""
    count = int(rng.integers(0, 4))
    u = len(x)
    mixtures = rng.integers(-1, 2, (count, N)) * (rng.random((count, N)) < 0.2)
    C = mixtures @ A if rng.random() < 0.6 else rng.integers(-1, 2, (count, u)) * 1.0
    root = np.zeros((count, count))
    if count and rng.random() < 0.4:
        root = rng.choice(sigma, (count, 1)) * triangle(rng, count, False)
    return C, C @ x + root @ short(rng, count), root @ root.T


def draw(seed):
    rng = np.random.default_rng([14, seed])
    d = SimpleNamespace(path=rng.choice(PATHS), kind=rng.choice(COVARIANCES))
    d.singular = bool(rng.random() < 0.5) and d.kind != "weights"
    d.as_if_large = rng.random() < 0.5
    d.robust = rng.choice(["huber", "tukey", "danish", "igg3"]) if rng.random() < 0.25 else None
    d.decades = int(rng.integers(0, 7))
    sigma = 2.0 ** -np.round(rng.uniform(0, d.decades * np.log2(10), N))
    d.A = design(rng, has_defect=rng.random() < 0.5)
    d.errors, root = covariance(rng, d.kind, d.singular, sigma)
    d.Q = root @ root.T
    if d.kind == "weights":
        d.Q = precise_oracle.inverse(d.errors["weights"].toarray())
    x = 8 * short(rng, d.A.shape[1])
    d.l = d.A @ x + root @ short(rng, root.shape[1])
    if d.robust and not d.singular:
        blunder = rng.integers(N)
        d.l[blunder] += 32 * np.linalg.norm(root[blunder])
    d.C, d.c, d.Qc = constraints_for(rng, d.A, x, sigma)
    d.datum_kind = rng.choice(["none", "inner", "hold"])
    d.datum_order = rng.permutation(len(x))
    return d


def oracle(d, datum_over=None, added=0.0):
    u = d.A.shape[1]
    Q = np.block([[d.Q, np.zeros((N, len(d.c)))], [np.zeros((len(d.c), N)), d.Qc]])
    Q = precise_oracle.precise(Q)
    with decimal.localcontext(precise_oracle.CONTEXT):
        Q[range(N), range(N)] += precise_oracle.precise(added * np.ones(N))
    D = np.eye(u) if datum_over is None else np.eye(u)[datum_over]
    return precise_oracle.solve(np.vstack([d.A, d.C]), np.append(d.l, d.c), Q, D)


def adjust(d, datum):
    constraints = cf.Constraint(d.C, d.c, cov=d.Qc) if len(d.c) else None
    A = d.A if d.path == "dense" else scipy.sparse.csr_array(d.A)
    result = cf.gauss_markov(
        A, d.l, **d.errors, constraints=constraints, datum=datum, robust=d.robust
    )
    result.std_apriori, result.redundancy  # noqa: B018, since these may warn too
    return result


def differences(d, result, book):
    """What disagrees, in words."""
    deviations = np.sqrt(d.Q.diagonal().astype(float))
    within = ROBUST_WITHIN if d.robust else WITHIN
    # A variance that is zero is the difference of larger ones, which leaves 1e-8 of their root.
    entries = np.abs(d.A)[d.A != 0]
    floor = 1e-7 * max(book.std.max(), deviations.max() / entries.min(initial=1))
    # An unknown that is exact has no σ to be judged by. It takes that of its best observation, or
    # if it has none, of the best of all.
    is_exact = book.std < 1e-30
    precisions = (np.abs(d.A[deviations > 0]) / deviations[deviations > 0, None]).max(axis=0)
    yardstick = np.where(is_exact, 1 / np.where(precisions, precisions, precisions.max()), book.std)
    sigma0 = max(1.0, np.sqrt(book.omega / max(book.dof, 1)))
    checks = {
        "defect": result.defect == book.defect,
        "x": np.abs(result.x - book.x) <= within * sigma0 * yardstick + 1e-3 * floor + 1e-11,
        "std": np.abs(result.std_apriori - book.std)
        <= within * book.std + floor * np.where(is_exact, 100, 1),
    }
    if not d.robust:
        checks["dof"] = result.dof == book.dof
        checks["omega"] = abs(result.omega - book.omega) <= within * max(book.omega, 1)
        checks["residuals"] = (
            np.abs(result.residuals - book.residuals[:N]) <= within * deviations + 1e-11
        )
        if not book.has_repeated_conditions:  # otherwise they are not unique
            scale = np.maximum(np.abs(book.redundancy[:N]), 1)
            checks["redundancy"] = np.abs(result.redundancy - book.redundancy[:N]) <= within * scale
    return [name for name, agrees in checks.items() if not np.all(agrees)]


def robust_oracle(d, result, plain, over):
    """Least squares with the further variances that the manual gives for these weights."""
    variances = d.Q.diagonal().astype(float)
    own = variances / np.maximum(variances * plain.correlate_variances[:N], 1)
    # The weight 0 leaves an observation out, which 1e-20 does to all digits that are compared.
    return oracle(d, over, added=own * (1 / np.maximum(result.weights, 1e-20) - 1))


def outcome(seed):
    """How a draw ends: "agrees", "warns", "raises", or what disagrees in silence."""
    with contextlib.ExitStack() as stack:
        if draw(seed).as_if_large:
            for name, value in AS_IF_LARGE.items():
                stack.enter_context(mock.patch(name, value))
        d = draw(seed)
        if d.path != "dense":
            stack.enter_context(mock.patch.dict(os.environ, COFACTOR_SPARSE_BACKEND=str(d.path)))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")

        book, over, datum = oracle(d), None, None
        if book.defect and d.datum_kind != "none":
            chosen = d.datum_order[: book.defect + 2 * (d.datum_kind == "inner")]
            in_datum = oracle(d, chosen)
            if in_datum.datum_is_complete:
                book, over, datum = in_datum, chosen, getattr(cf.Datum, d.datum_kind)(chosen)
        if book.has_repeated_conditions or book.dof < 4:
            d.robust = None  # the shares ρ are not unique, or nothing stands out
        try:
            result = adjust(d, datum)
        except cf.CofactorError as error:
            return f"raises {type(error).__name__}"
        if any(issubclass(each.category, cf.AccuracyWarning) for each in caught):
            return "warns"
        if d.robust:
            book = robust_oracle(d, result, book, over)
        wrong = differences(d, result, book)
        return f"silently wrong in {', '.join(wrong)}" if wrong else "agrees"


def main(count):
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(count), chunksize=50))
    for name, times in collections.Counter(outcomes).most_common():
        seeds = [seed for seed, found in enumerate(outcomes) if found == name]
        print(f"{times:6}  {name}", f"(first seeds {seeds[:12]})")  # noqa: T201
    return any(name.startswith("silently") for name in outcomes)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1])))
