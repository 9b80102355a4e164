"""What every compiled plant model offers, and the model that is a state space."""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from runtime.compensator.kernels._stepper cimport TiledMatrix

import numpy as np

from hil.emulator.models.gauge import MOST_STATES

cdef enum:
    PADDING = 4  # a chunk may reach past the last column


cdef class Owner:
    """Copies arrays to where C can read them, for as long as it lives."""

    def __cinit__(self):
        self.kept = []

    cdef double* allocate(self, object values) except NULL:
        cdef double[::1] copy = np.concatenate([np.ravel(values), np.zeros(PADDING)], dtype=float)
        self.kept.append(copy)
        return &copy[0]

    cdef void* reserve(self, int count, int size) except NULL:
        return self.allocate(np.zeros(count * size // sizeof(double) + 1))

    cdef const char* text(self, str text) except NULL:
        cdef bytes encoded = text.encode()
        self.kept.append(encoded)
        return encoded

    cdef chunks pack(self, object matrix) except *:
        cdef int32_t[::1] ends = np.append(matrix.ends, np.int32(0))
        cdef int32_t[::1] columns = np.append(matrix.columns, np.int32(0))
        self.kept += [ends, columns]
        cdef chunks packed
        packed.rows = len(matrix.ends)
        packed.ends, packed.columns = &ends[0], &columns[0]
        packed.weights = self.allocate(matrix.weights)
        return packed


cdef class PlantModel(Owner):
    """A plant that advances one tick at a time under a held input."""

    cdef void fit_gauge(self, object gauge) except *:
        self.n_recorded, self.n_outputs = min(self.n_xi, MOST_STATES), len(gauge.at) if gauge else 0
        self.on_y = self.allocate(gauge.y if gauge else [])

    cdef void rewind(self) noexcept nogil:
        pass

    cdef void output(self, double* y) noexcept nogil:
        pass

    cdef void advance(self, const double* before, double share, const double* u,
                      const double* d) noexcept nogil:
        pass

    cdef double measure(self) noexcept nogil:
        return 0

    cdef void observe(self, const double* y, double* out) noexcept nogil:
        pass

    cdef void take_over(self, PlantModel other) noexcept nogil:
        pass

    @property
    def norm(self):
        """The root of |xi|^2 plus each line's mean of |w|^2 over z."""
        return self.measure()

    def respond(self, inputs, disturbances=None):
        """Hold each row of `inputs` for one tick, and return y at the start of each tick."""
        cdef const double[:, ::1] u = np.ascontiguousarray(inputs, dtype=float)
        if u.shape[1] != self.n_u:
            raise ValueError(f"the inputs have {u.shape[1]} columns, and the plant has {self.n_u} inputs")
        padded = np.zeros((u.shape[0], self.n_d + 1))
        if disturbances is not None:
            padded[:, :self.n_d] = disturbances
        cdef double[:, ::1] d = padded
        outputs = np.empty((u.shape[0], self.n_y))
        cdef double[:, ::1] y = outputs
        cdef Py_ssize_t k
        with nogil:
            for k in range(u.shape[0]):
                self.output(&y[k, 0])
                self.advance(&u[k, 0], 0, &u[k, 0], &d[k, 0])
        return outputs


cdef object copied(const double* values, int size):
    return np.array([values[i] for i in range(size)], dtype=float)


@cython.final
cdef class LinearModel(PlantModel):
    """A `DiscretePlant`: the matched model, or any linear plant."""

    cdef int size
    cdef TiledMatrix step, sensor, root
    cdef double* state  # (x, the input of the last tick, d)
    cdef double* initial
    cdef double* observed  # a row on x for each value that `observe` gives
    cdef double* scratch
    cdef object plant
    cdef readonly object z

    def __init__(self, plant, gauge=None):
        self.plant, self.z, self.size = plant, plant.z, plant.n_states
        self.n_y, self.n_u, self.n_xi = plant.n_y, plant.n_u, len(plant.xi)
        self.n_d = plant.E_far.shape[1] + plant.E_ode.shape[1]
        # The extra row lets a plant have no state at all.
        self.step = TiledMatrix(np.pad(np.hstack([plant.A, plant.B, plant.E_far, plant.E_ode]), (0, 1)))
        self.sensor = TiledMatrix(np.hstack([plant.C, plant.D]))
        self.root = TiledMatrix(np.pad(plant.norm, (0, 1)))
        self.state = self.allocate(np.zeros(self.step.padded_columns))
        self.initial = self.allocate(plant.x0)
        self.scratch = self.allocate(np.zeros(self.step.padded_rows + self.sensor.padded_rows))
        self.fit_gauge(gauge)
        rows = [plant.xi[:self.n_recorded]]
        if gauge:
            rows.append(np.tensordot(gauge.on_grid(plant.z), plant.profile) + gauge.xi @ plant.xi)
        self.observed = self.allocate(np.vstack(rows))
        self.rewind()

    cdef void rewind(self) noexcept nogil:
        memset(self.state, 0, self.step.padded_columns * sizeof(double))
        memcpy(self.state, self.initial, self.size * sizeof(double))

    cdef void output(self, double* y) noexcept nogil:
        self.sensor.multiply(self.state, self.scratch)
        memcpy(y, self.scratch, self.n_y * sizeof(double))

    cdef void advance(self, const double* before, double share, const double* u,
                      const double* d) noexcept nogil:
        # A discrete plant cannot see inside a tick, so it gets the mean of the input.
        cdef int i
        for i in range(self.n_u):
            self.state[self.size + i] = u[i] + share * (before[i] - u[i]) if share else u[i]
        memcpy(self.state + self.size + self.n_u, d, self.n_d * sizeof(double))
        self.step.multiply(self.state, self.scratch)
        memcpy(self.state, self.scratch, self.size * sizeof(double))

    cdef double measure(self) noexcept nogil:
        self.root.multiply(self.state, self.scratch)
        return sqrt(dot(self.scratch, self.scratch, self.size))

    cdef void observe(self, const double* y, double* out) noexcept nogil:
        cdef int i
        for i in range(self.n_recorded + self.n_outputs):
            out[i] = dot(self.observed + i * self.size, self.state, self.size)
        for i in range(self.n_outputs):
            out[self.n_recorded + i] += dot(self.on_y + i * self.n_y, y, self.n_y)

    cdef void take_over(self, PlantModel other) noexcept nogil:
        memcpy(self.state, (<LinearModel>other).state, (self.size + self.n_u) * sizeof(double))

    @property
    def shape(self):
        """Models of one shape can continue from each other's state."""
        return "linear", self.n_y, self.n_u, self.n_d, self.size

    def snapshot(self):
        """The profile w on the grid `z`, and xi."""
        x = copied(self.state, self.size)
        return self.plant.profile @ x, self.plant.xi @ x
