"""Models of each kind as (A, B, C, E), and responses that owe nothing to the package."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from lowrank_sylv import mor


def system(model, **options):
    return mor.System(*model[:3], E=model[3], **options)


def response(s, points):
    A, E = sp.csc_array(s.A), sp.eye_array(s.order) if s.E is None else sp.csc_array(s.E)
    return np.array(
        [s.D + s.C @ splu(sp.csc_matrix(z * E - A + 0j * A)).solve(s.B + 0j) for z in points]
    )


def precise_response(s, points):
    """Refined in extended precision: next to an integrator, z E is lost in the rounding of A."""
    A, E = sp.csc_array(s.A), sp.eye_array(s.order) if s.E is None else sp.csc_array(s.E)
    values = []
    for z in points:
        lu, X = splu(sp.csc_matrix(z * E - A + 0j * A)), np.zeros(s.B.shape, np.clongdouble)
        for _ in range(3):
            X += lu.solve((s.B + A @ X - z * (E @ X)).astype(complex))
        values.append((s.D + s.C @ X).astype(complex))
    return np.array(values)


def gains(G):
    return np.linalg.norm(G, 2, axis=(1, 2))


def error(reduction, points):
    return gains(response(reduction.original, points) - response(reduction.system, points)).max()


def disguised(model, seed=0, decades=6):
    """With states and equations in another order, sign and unit."""
    rng, (A, B, C, E) = np.random.default_rng(seed), model
    n = len(B)
    units = rng.choice([-1, 1], (2, n)) * 10 ** rng.uniform(-decades, decades, (2, n))
    L, R = (sp.diags_array(d, format="csr")[rng.permutation(n)] for d in units)
    return L @ A @ R, L @ B, C @ R, L @ E @ R


def random_matrix(rng, *shape, field=float):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if field is complex else 0)


def weierstrass(rng, J, blocks, *, proper=True, field=float):
    """S diag(s − J, s N − I) T, and the system without E that has its finite and constant parts."""
    N, k = scipy.linalg.block_diag(*(np.eye(size, k=1) for size in blocks)), len(J)
    n = k + len(N)
    B, C = random_matrix(rng, n, 2, field=field), random_matrix(rng, 3, n, field=field)
    if proper:  # the inputs reach the head of a chain only, or the outputs see its tail only
        for start, size in zip(k + np.cumsum([0, *blocks]), blocks, strict=False):
            if rng.random() < 0.5:
                B[start + 1 : start + size] = 0
            else:
                C[:, start : start + size - 1] = 0
    turns = (np.linalg.qr(random_matrix(rng, n, n, field=field))[0] for _ in range(4))
    S, T = (next(turns) * np.geomspace(1, 10, n) @ next(turns) for _ in range(2))
    A, E = scipy.linalg.block_diag(J, np.eye(len(N))), scipy.linalg.block_diag(np.eye(k), N)
    return (S @ A @ T, S @ B, C @ T, S @ E @ T), (J, B[:k], C[:, :k], -C[:, k:] @ B[k:]), (S, T)


def stable_matrix(rng, n, field=float):
    J = random_matrix(rng, n, n, field=field)
    return J - (np.linalg.eigvals(J).real.max() + 0.3) * np.eye(n)


def hankel_values(A, B, C, discrete=False):
    solve = scipy.linalg.solve_discrete_lyapunov
    if not discrete:
        solve = lambda A, Q: scipy.linalg.solve_continuous_lyapunov(A, -Q)  # noqa: E731
    P, Q = solve(A, B @ B.conj().T), solve(A.conj().T, C.conj().T @ C)
    return np.sort(np.abs(np.linalg.eigvals(P @ Q)))[::-1] ** 0.5


def difference(k):
    """From k − 1 inner faces to k cells."""
    return sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(k, k - 1), format="csr")


def stokes(k=14, *, shift=0.0, pinned=True, pressure=False):
    """Index 2: flow in a box, on a staggered grid. Unless one is pinned, the pressures float."""
    G, I, rng = k * difference(k), sp.eye_array(k), np.random.default_rng(0)
    along, across = -G.T @ G, -G @ G.T - sp.diags_array(2.0 * k**2 * np.isin(range(k), [0, k - 1]))
    L = sp.block_diag([sp.kronsum(along, across), sp.kronsum(across, along)])
    divergence = sp.hstack([sp.kron(I, G), sp.kron(G, I)], format="csr")[int(pinned) :]
    q, v = divergence.shape
    A = sp.block_array([[L + shift * sp.eye_array(v), divergence.T], [divergence, None]])
    B, C = rng.standard_normal((v + q, 2)), rng.standard_normal((2, v + q))
    B[v:], C[:, v:] = 0, C[:, v:] * pressure
    return sp.csr_array(A), B, C, sp.diags_array(1.0 * (np.arange(v + q) < v), format="csr")


def springs(k, *, free=False):
    G = difference(k) if free else difference(k + 1).T
    return sp.csr_array(G @ G.T)


def free_beam(k):
    """M, D, K, B and C of k Euler–Bernoulli elements with no support, and so two rigid motions."""
    h, pick = 1 / k, sp.eye_array(2 * k + 2, format="csr")
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] * units / h**3
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * units
    P = pick[(2 * np.arange(k)[:, None] + np.arange(4)).ravel()]
    K, M = (P.T @ sp.kron(sp.eye_array(k), X) @ P for X in (stiffness, mass * h / 420))
    tip = pick[[2 * k]].toarray()
    return M, 1e-4 * K, K, tip.T, tip


def linkage(k=240, bars=60):
    """Index 3: a chain with a full mass matrix, in which rigid bars tie neighbours together."""
    I, K, rng = sp.eye_array(k), springs(k) + sp.eye_array(k), np.random.default_rng(0)
    G = sp.csr_array(difference(k).T)[: 3 * bars : 3]
    A = sp.block_array([[None, I, None], [-K, -K, G.T], [G, None, None]], format="csr")
    E = sp.block_diag([I, I - 0.15 * springs(k), sp.csr_array((bars, bars))], format="csr")
    B, C = np.zeros((2 * k + bars, 1)), rng.standard_normal((2, 2 * k + bars))
    B[k : 2 * k] = rng.standard_normal((k, 1))
    return A, B, C, E


def circuit(k=140, *, port="node"):
    """Modified nodal analysis of a ladder with floating capacitors and inductors in series.

    A section has the nodes a, b, c: a capacitor from a to b, a resistor from each to ground, and
    two inductors through c to the next a. A current fed into c makes the system improper.
    """
    rng, n = np.random.default_rng(0), 3 * k
    a, b, c = (sp.eye_array(n, format="csc")[:, i::3] for i in range(3))

    def values(count):
        return sp.diags_array(rng.uniform(1, 2, count))

    coils = sp.hstack([b - c, c - a[:, np.roll(range(k), -1)]])
    G = a @ values(k) @ a.T + b @ values(k) @ b.T + (a - b) @ values(k) @ (a - b).T
    A = -sp.block_array([[G, coils], [-coils.T, None]], format="csr")
    E = sp.block_diag([1e-9 * (a - b) @ values(k) @ (a - b).T, 1e-9 * values(2 * k)], format="csr")
    B = np.zeros((n + 2 * k, 2))
    B[0, 0] = B[4 if port == "node" else 5, 1] = 1
    return A, B, B.T, E


def floating_network(seed, n=40):
    """Resistors and capacitors over six decades each, with no resistor to ground: an integrator.

    The conductances are integers, so that their sums are exact and the pole is exactly zero.
    """
    rng, I = np.random.default_rng(seed), np.eye(n)
    tree, bridges = (I[1:] - I[[rng.integers(i) for i in range(1, n)]] for _ in range(2))
    conductances = np.round(10 ** rng.uniform(0, 6, n - 1))
    to_ground = 10 ** rng.uniform(-15, -9, n) * (rng.random(n) < 0.6)
    between = 10 ** rng.uniform(-15, -9, n - 1) * (rng.random(n - 1) < 0.2)
    A, E = -tree.T * conductances @ tree, np.diag(to_ground) + bridges.T * between @ bridges
    return sp.csr_array(A), I[:, :1], I[:1], sp.csr_array(E)
