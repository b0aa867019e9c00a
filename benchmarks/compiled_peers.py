"""CVODE, diffsol and heyoka on a network of mass action, each as a function of the tolerance."""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

LIBRARIES = "cvode nvecserial sunlinsolklu sunlinsoldense sunlinsolspgmr sunmatrixsparse"

WRITTEN_OUT = 2000
"""A network of more reactions loops over tables, as its C would take minutes to compile."""


class Network(NamedTuple):
    """`reactants` lists the species in each rate, and `changes` is species by reactions."""

    reactants: list[list[int]]
    changes: scipy.sparse.csr_array
    k: np.ndarray
    y0: np.ndarray
    ts: np.ndarray
    floor: float

    def sums(self, constant, species):
        """The slopes as text, given how the constant of a reaction and a species are written."""
        rates = ["*".join([constant(e), *map(species, x)]) for e, x in enumerate(self.reactants)]
        rows = scipy.sparse.lil_array(self.changes)
        return [
            " + ".join(f"({c})*({rates[e]})" for e, c in zip(*row, strict=True)) or "0"
            for row in zip(rows.rows, rows.data, strict=True)
        ]


def _sums_in_c(name, size, products, terms):
    """A function in which each of `terms`, `(place, coefficient, product)`, adds to `out`."""
    head = f"static void {name}(const double *restrict y, const double *k, double *restrict out)"
    if len(products) <= WRITTEN_OUT:
        sums = [[] for _ in range(size)]
        for place, c, p in terms:
            sums[place].append(f"{c}*p{p}")
        body = [
            f"double p{p} = k[{e}]{''.join(f'*y[{j}]' for j in x)};"
            for p, (e, x) in enumerate(products)
        ]
        body += [f"out[{i}] = {' + '.join(x) or 0};" for i, x in enumerate(sums)]
        return f"{head} {{\n" + "\n".join(body) + "\n}\n"
    width = max(len(x) for _, x in products)
    factors = [j for e, x in products for j in (e, *x, *[-1] * (width - len(x)))]
    places, coefficients, which = zip(*sorted(terms), strict=True)
    ends = np.cumsum(np.bincount(places, minlength=size))
    tables = {"int f": factors, "double c": coefficients, "int w": which, "int ends": ends}
    return f"""{head} {{
{" ".join(_table(*x) for x in tables.items())} static double p[{len(products)}], z[N + 1] = {{1}};
memcpy(z + 1, y, N * sizeof(double));
for (int e = 0; e < {len(products)}; e++) {{
  p[e] = k[f[{width + 1} * e]];
  for (int j = 1; j <= {width}; j++) p[e] *= z[f[{width + 1} * e + j] + 1];
}}
for (int i = 0, t = 0; i < {size}; i++) {{
  double sum = 0; for (; t < ends[i]; t++) sum += c[t] * p[w[t]]; out[i] = sum;
}} }}\n"""


def _table(name, values):
    return f"static const {name}[] = {{{','.join(map(str, values))}}};"


def _header(reactants, changes):
    size, by_rate = changes.shape[0], scipy.sparse.lil_array(changes.T)
    effects = [list(zip(*x, strict=True)) for x in zip(by_rate.rows, by_rate.data, strict=True)]
    slopes = [(i, c, e) for e, row in enumerate(effects) for i, c in row]
    partials = [
        (e, x[:n] + x[n + 1 :], j) for e, x in enumerate(reactants) for n, j in enumerate(x)
    ]
    terms = [(j * size + i, c, p) for p, (e, _, j) in enumerate(partials) for i, c in effects[e]]
    keys = sorted({key for key, *_ in terms} | set(range(0, size * size, size + 1)))
    place = {key: n for n, key in enumerate(keys)}
    terms = [(place[key], *x) for key, *x in terms]
    return "\n".join([
        f"#define N {size}\n#define ENTRIES {len(keys)}",
        _table("int STARTS", np.searchsorted(keys, np.arange(size + 1) * size)),
        _table("int ROWS", np.mod(keys, size)),
        _sums_in_c("slope", size, list(enumerate(reactants)), slopes),
        _sums_in_c("jacobian", len(keys), [x[:2] for x in partials], terms),
    ])  # fmt: skip


def cvode(net, kinds):
    """With a compiled right side and its exact Jacobian. `kinds` are among those of `cvode.c`."""
    order = np.argsort(np.diff(net.changes.indptr), kind="stable")
    rank = np.argsort(order)
    with tempfile.TemporaryDirectory() as folder:
        header = _header([rank[x].tolist() for x in net.reactants], net.changes[order])
        (Path(folder) / "network.h").write_text(header)
        command = ["cc", "-O3", "-march=native", "-shared", "-fPIC", f"-I{folder}"]
        command += ["-I/usr/include/suitesparse", Path(__file__).with_name("cvode.c")]
        command += ["-o", library := f"{folder}/cvode.so"]
        if subprocess.run(command + [f"-lsundials_{x}" for x in LIBRARIES.split()]).returncode:
            raise ImportError("it needs SUNDIALS and KLU; the Makefile says how to get them")
        run = ctypes.CDLL(library).run
    run.argtypes = [ctypes.c_int, *[ctypes.c_double] * 3, ctypes.c_int, *[ctypes.c_void_p] * 3]
    ts, k, ys = np.array(net.ts), np.array(net.k), np.tile(net.y0[order], (len(net.ts), 1))
    arrays = [x.ctypes for x in (ts, k, ys)]

    def solver(kind):
        def solve(tol):
            failed = run(kind, tol, net.floor * tol, 0.01, len(ts), *arrays)
            return np.nan * ys if failed else ys[:, rank]

        return solve

    names = "dense", "KLU", "GMRES"
    return {f"CVODE, {name}": solver(names.index(name)) for name in kinds}


def diffsol(net):
    import pydiffsol as ds

    starts = ", ".join(f"y{i} = {x:.17e}" for i, x in enumerate(net.y0))
    sums = net.sums(lambda e: f"{net.k[e]:.17e}", lambda j: f"y{j}")

    def solver(**options):
        ode = ds.Ode(f"u_i {{ {starts} }}\nF_i {{ {', '.join(sums)} }}", **options)

        def solve(tol):
            ode.rtol, ode.atol = tol, net.floor * tol
            try:
                return ode.solve_dense(np.zeros(0), net.ts).ys.T
            except (RuntimeError, ValueError):
                return np.nan

        return solve

    matrices = {"dense": ds.nalgebra_dense, "sparse": ds.faer_sparse}
    return {f"diffsol, {k}": solver(matrix_type=x, ode_solver=ds.bdf) for k, x in matrices.items()}


def heyoka(net):
    """Taylor's method, which is explicit. It compiles anew for each tolerance."""
    import heyoka as hy

    y = hy.make_vars(*(f"y{i}" for i in range(len(net.y0))))
    rates = [
        hy.prod([hy.expression(float(k)), *(y[j] for j in x)])
        for k, x in zip(net.k, net.reactants, strict=True)
    ]
    rows = net.changes.toarray()
    slopes = [hy.sum([float(row[e]) * rates[e] for e in np.flatnonzero(row)]) for row in rows]
    made = {}

    def solve(tol):
        if tol not in made:
            made[tol] = hy.taylor_adaptive(list(zip(y, slopes, strict=True)), net.y0, tol=tol)
        made[tol].time, made[tol].state[:] = net.ts[0], net.y0
        ys = made[tol].propagate_grid(net.ts, max_steps=10**5)[-1]
        return ys if len(ys) == len(net.ts) else np.nan

    return {"heyoka": solve}
