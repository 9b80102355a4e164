"""The whole state-space step of `paper`, against NumPy, one bare BLAS dgemv and python-control.

The peers get the same compensator as dense matrices. dgemv is called from a compiled loop, on one thread,
on the n x n matrix alone and in the faster of its two layouts. Each figure is the best of interleaved rounds.
"""

import argparse
import ctypes
import os
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import control
import numpy as np
from scipy.linalg import cython_blas
from threadpoolctl import threadpool_limits

from hil.targets import Target
from offline_design.backstepping.realisations.state_space import state_space
from runtime.compensator import Compensator
from runtime.compensator.kernels._stepper import aligned_zeros, kernel_name

# States: the least speed-up over NumPy, and the largest share of a dgemv.
TARGETS = {67: (15, 1.0), 131: (6, 1.0), 259: (None, 1.0), 1027: (None, 0.5)}

DGEMV_LOOP = """
typedef void dgemv_t(char *, int *, int *, double *, double *, int *, double *, int *, double *, double *,
                     int *);
void repeat(dgemv_t *dgemv, char layout, int n, double *A, double *x, double *y, int count) {
    double one = 1, zero = 0;
    int stride = 1;
    while (count--) dgemv(&layout, &n, &n, &one, A, &n, x, &stride, &zero, y, &stride);
}
"""


def compiled_dgemv():
    """A function (layout, A, count) that calls SciPy's BLAS with no Python between the calls."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "repeat.so")
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", library],
            input=DGEMV_LOOP,
            text=True,
            check=True,
        )
        repeat = ctypes.CDLL(str(library)).repeat
    capsule, api = ctypes.py_object(cython_blas.__pyx_capi__["dgemv"]), ctypes.pythonapi
    api.PyCapsule_GetName.restype, api.PyCapsule_GetPointer.restype = ctypes.c_char_p, ctypes.c_void_p
    dgemv = ctypes.c_void_p(api.PyCapsule_GetPointer(capsule, api.PyCapsule_GetName(capsule)))

    def call(layout, A, count):
        x, y = np.ones(len(A)), np.zeros(len(A))
        repeat(dgemv, ctypes.c_char(layout), len(A), A.ctypes, x.ctypes, y.ctypes, count)

    return call


def numpy_run(f, Y):
    """The same step, for a latency of one tick."""
    A, B_e, B_u, C, C_y, D_e, D_q = f.A, f.B_e, f.B_u, f.C, f.C_y, f.D_e, f.D_q
    x, u, U = np.zeros(f.n_states), np.zeros(f.n_u), np.empty((len(Y), f.n_u))
    for k, y in enumerate(Y):
        e = y - C_y @ x
        x, u = A @ x + B_e @ e + B_u @ u, C @ x + D_e @ e + D_q @ u
        U[k] = u
    return U


def measure(form, dgemv, rounds):
    """Microseconds a step for each contender."""
    n = form.n_states
    ticks = min(2000, 200_000 // n)
    Y = np.random.default_rng(0).standard_normal((ticks, form.n_y))
    ours, portable = Compensator(form, 1000), Compensator(form, 1000)
    with mock.patch.dict(os.environ, PDELOOP_KERNEL="portable"):
        portable.reset()
    expected, system = numpy_run(form, Y), ours.to_control()
    for compensator in ours, portable:
        np.testing.assert_allclose(compensator.run(Y), expected, atol=1e-9 * np.abs(expected).max())
    A = aligned_zeros(n * n).reshape(n, n)
    A[:] = form.A
    contenders = {
        "ours": lambda: ours.run(Y),
        "portable": lambda: portable.run(Y),
        "numpy": lambda: numpy_run(form, Y),
        "by columns": lambda: dgemv(b"N", A, ticks),
        "by rows": lambda: dgemv(b"T", A, ticks),
        "control": lambda: control.forced_response(system, U=Y.T),
    }
    best = dict.fromkeys(contenders, np.inf)
    for _ in range(rounds):
        for name, contender in contenders.items():
            ours.reset()
            portable.reset()
            start = time.perf_counter()
            contender()
            best[name] = min(best[name], (time.perf_counter() - start) / ticks * 1e6)
    return best | {"dgemv": min(best["by columns"], best["by rows"])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only see that it works")
    quick = parser.parse_args().quick
    paper, dgemv = Target("paper"), compiled_dgemv()
    print(f"| States | Step, {kernel_name()} (us) | Portable | NumPy | dgemv | python-control ", end="")
    print("| NumPy / step | Step / dgemv | Target | |\n" + "|---" * 10 + "|")
    for states, (speed_up, share) in list(TARGETS.items())[: 2 if quick else None]:
        t = measure(state_space(paper.spec, paper.gains, states), dgemv, 2 if quick else 25)
        faster, part = t["numpy"] / t["ours"], t["ours"] / t["dgemv"]
        target = (f"at least {speed_up}; " if speed_up else "") + f"at most {share:g}"
        met = faster >= (speed_up or 0) and part <= share
        times = " | ".join(f"{t[key]:.3g}" for key in ("ours", "portable", "numpy", "dgemv", "control"))
        print(f"| {states} | {times} | {faster:.1f} | {part:.2f} | {target} | {'met' if met else 'missed'} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
