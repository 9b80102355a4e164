"""The boundary data that the kernel equations leave free: K_ij(1, zeta) and R_I,ji(z, 0), wave j the faster.

"continue" is the constant that meets the diagonal's value in the corner, so that no jump starts there.
That value is A_ij over the difference of the speeds, so between close speeds it makes for huge gains:
"auto" continues too, but takes zero there.
A matrix gives the constants in the plant's own order and units.
Both functions return W on z = 1, as (nodes, p, p), for `Kernel`.
"""

from typing import Literal

import numpy as np

from offline_design.backstepping.kernels.mesh import Array
from offline_design.backstepping.kernels.normal_form import NormalForm

FreeData = Literal["auto", "continue", "zero"] | tuple[tuple[float, ...], ...]

CLOSE_SPEEDS = 1.25  # as a ratio


def controller_data(form: NormalForm, choice: FreeData, length: float) -> Array:
    speeds = form.speeds[:, None, : form.p]
    if choice in ("auto", "continue"):
        W: Array = _corner(form, choice) / speeds[-1] * speeds
        return W
    K = _constants(form, choice, length) * form.faster
    return np.linalg.solve(form.Phi[-1, : form.p, : form.p], K) @ form.Phi[:, : form.p, : form.p] * speeds


def observer_data(form: NormalForm, choice: FreeData, length: float) -> Array:
    if choice in ("auto", "continue"):
        return np.broadcast_to(_corner(form.dual(), choice), (len(form.speeds), form.p, form.p))
    R = _constants(form, choice, length) * form.faster.T
    W: Array = np.linalg.solve(form.Phi[::-1, : form.p, : form.p], R[None]) * form.speeds[0, : form.p]
    return W.transpose(0, 2, 1)


def _corner(form: NormalForm, choice: FreeData) -> Array:
    speeds = form.speeds[-1, : form.p]
    apart = speeds > CLOSE_SPEEDS * speeds[:, None]
    lead = np.where(apart if choice == "auto" else form.faster, speeds - speeds[:, None], np.inf)
    return form.A[-1, : form.p, : form.p] * speeds / lead


def _constants(form: NormalForm, choice: FreeData, length: float) -> Array:
    if choice == "zero":
        return np.zeros((form.p, form.p))
    return np.asarray(length * np.array(choice, dtype=float)[np.ix_(form.order, form.order)])
