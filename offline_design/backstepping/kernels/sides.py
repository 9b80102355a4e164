"""The two halves of the design at one resolution, in the plant's own order and units.

Each solves its kernel once, and then gives the gains for any K or L_xi at little cost.
"""

from dataclasses import replace

import numpy as np

from offline_design.backstepping.kernels.decoupling import feedback_gains
from offline_design.backstepping.kernels.fast_modes import SlowModes
from offline_design.backstepping.kernels.free_data import FreeData, controller_data, observer_data
from offline_design.backstepping.kernels.kernel import Kernel
from offline_design.backstepping.kernels.mesh import Array, MeshFunction
from offline_design.backstepping.kernels.normal_form import NormalForm
from offline_design.backstepping.kernels.observer import observer_cascade
from offline_design.backstepping.kernels.sensing import ErrorModel, error_model
from offline_design.plant.riemann import Plant

FINER = 16  # what depends on one variable only is cheap, and gets this many times the kernel's cells


class ControllerSide:
    def __init__(self, plant: Plant, form: NormalForm, free: FreeData, cells: int) -> None:
        self._plant, self._form, self._cells = plant, form, cells
        self.kernel = Kernel(form, controller_data(form, free, plant.length), cells)

    def gains(self, K: Array) -> tuple[Array, MeshFunction]:
        """K_xi and K_x(z)."""
        plant, form, mesh = self._plant, self._form, self.kernel.mesh
        pace = np.abs(np.linalg.eigvals(plant.F - plant.B @ K)).max(initial=0) * form.phi[-1, plant.p - 1]
        cells = FINER * self._cells * int(np.clip(pace / 6, 1, 8))  # finer still for fast poles
        K_xi, K_x = feedback_gains(self.kernel, plant.F, K[form.order], cells)
        basis = form.basis(mesh.z)
        actuator = basis[-1, plant.positive, : plant.p]
        return actuator @ K_xi, MeshFunction(
            mesh, actuator @ K_x @ np.linalg.inv(basis) / plant.length, plant.length
        )


class ObserverSide:
    def __init__(self, plant: Plant, form: NormalForm, free: FreeData, cells: int, slow: SlowModes) -> None:
        dual = Kernel(form.dual(), observer_data(form, free, plant.length), cells)
        F, C2, N = error_model(plant)
        second = np.searchsorted(plant.negative, form.waves[plant.p :])
        model = ErrorModel(slow.block(F), slow.columns(C2[second]), slow.columns(N[form.order]))
        cascade = observer_cascade(replace(form, C1=slow.columns(form.C1)), dual, model)
        basis, back = form.basis(cascade.mesh.z), np.argsort(form.order)
        self.C_xi: Array = cascade.C_xi[back] @ slow.W
        self.Gamma = MeshFunction(cascade.mesh, basis @ cascade.Gamma @ slow.W, plant.length)
        self.L_0 = MeshFunction(cascade.mesh, basis @ cascade.L_0[:, :, back], plant.length)

    def gain(self, L_xi: Array) -> MeshFunction:
        """L(z)."""
        return MeshFunction(self.Gamma.mesh, self.Gamma.values @ L_xi + self.L_0.values, self.Gamma.length)
