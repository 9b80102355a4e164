"""The rig: a plant model with a sensor, an actuator and their faults around it."""

cimport cython
from libc.math cimport NAN
from libc.string cimport memcpy, memset

from hil.emulator.models._models cimport PlantModel

import numpy as np

from hil.emulator.models._models import LinearModel
from hil.emulator.models._waves import WaveModel
from hil.emulator.models.characteristics import Scheme

# By `Cause`.
FAILURES = (
    "turned to NaN or infinity at {t:.6g} s; guard its roots and divisors, as in sqrt(max(p, 0))",
    "has no solution that could be found at {t:.6g} s; check that it holds for both signs of its signals",
    (
        "has a jump on which another equation sticks at {t:.6g} s, and cannot share its value; "
        "smooth it in both, as in tanh((a - b)/0.001) for sign(a - b)"
    ),
)


@cython.final
cdef class Rig:
    """What a `Blueprint` describes, ready to run."""

    def __init__(self, blueprint):
        self.models = tuple(
            (WaveModel if isinstance(plant, Scheme) else LinearModel)(plant, gauge)
            for _, plant, gauge in blueprint.stages
        )
        if len({model.shape for model in self.models}) > 1:
            raise ValueError("the stages of a rig must be models of one shape")
        self.injector = Injector(blueprint.faults)
        cdef PlantModel first = self.models[0]
        self.n_y, self.n_u = first.n_y, first.n_u
        self.n_recorded, self.n_outputs = first.n_recorded, first.n_outputs
        self.stages = <void**>first.allocate(np.zeros(len(self.models)))
        self.starts = <int64_t*>first.allocate(np.zeros(len(self.models) + 1))
        for i, model in enumerate(self.models):
            self.stages[i], self.starts[i] = <void*>model, blueprint.stages[i][0]
        self.depth = int(self.injector.longest_dead_time) + 2
        self.history = first.allocate(np.zeros((self.depth, self.n_u)))
        self.inputs = first.allocate(np.zeros(self.n_u + first.n_d))
        self.u_safe = first.allocate(blueprint.limits.u_safe)
        self.rewind()

    @property
    def model(self):
        """The model that is running now."""
        return self.models[self.stage]

    def failure(self, rate_hz):
        """The sentence that names the nonlinear term which stopped the plant; empty if none has."""
        cdef PlantModel model = self.model
        if not model.failure.name:
            return ""
        cause = FAILURES[model.failure.cause].format(t=self.sound_ticks / rate_hz)
        return f"{model.failure.name.decode()} {cause}"

    cdef void rewind(self) noexcept nogil:
        cdef int i
        self.stage, self.current, self.sound_ticks = 0, self.stages[0], 0
        (<PlantModel>self.current).rewind()
        (<PlantModel>self.current).output(self.y)
        self.injector.rewind()
        memcpy(self.reported, self.u_safe, self.n_u * sizeof(double))
        for i in range(self.depth):
            memcpy(self.history + i * self.n_u, self.u_safe, self.n_u * sizeof(double))

    cdef bint sense(self, int64_t tick, double* y) noexcept nogil:
        memcpy(y, self.y, self.n_y * sizeof(double))
        cdef bint present = self.injector.sense(tick, y)
        if (<PlantModel>self.current).failure.name:  # no stuck sensor may hide it
            y[0] = NAN
        return present

    cdef void actuate(self, int64_t tick, const double* applied) noexcept nogil:
        memcpy(self.reported, applied, self.n_u * sizeof(double))
        self.injector.actuate(tick, True, self.reported)

    cdef void advance(self, int64_t tick) noexcept nogil:
        cdef double before[WIRE_MAX_CHANNELS]
        cdef double dead_time = self.injector.dead_time(tick)
        cdef double share = dead_time - <int>dead_time
        cdef int64_t then = tick + self.depth - <int>dead_time
        cdef double* newest = self.history + tick % self.depth * self.n_u
        cdef double* newer = self.history + then % self.depth * self.n_u
        cdef double* older = self.history + (then - 1) % self.depth * self.n_u
        cdef int i
        memcpy(newest, self.reported, self.n_u * sizeof(double))
        self.injector.actuate(tick, False, newest)
        memset(self.inputs, 0, (self.n_u + (<PlantModel>self.current).n_d) * sizeof(double))
        self.injector.disturb(tick, self.inputs)
        for i in range(self.n_u):
            self.delivered[i] = newer[i] + share * (older[i] - newer[i]) if share else newer[i]
            before[i] = self.inputs[i] + older[i]
            self.inputs[i] += newer[i]
        self.sound_ticks += not (<PlantModel>self.current).failure.name
        (<PlantModel>self.current).advance(before, share, self.inputs, self.inputs + self.n_u)
        if tick + 1 == self.starts[self.stage + 1] and not (<PlantModel>self.current).failure.name:
            self.stage += 1
            (<PlantModel>self.stages[self.stage]).take_over(<PlantModel>self.current)
            self.current = self.stages[self.stage]
        (<PlantModel>self.current).output(self.y)

    cdef double measure(self) noexcept nogil:
        return (<PlantModel>self.current).measure()

    cdef void observe(self, double* out) noexcept nogil:
        (<PlantModel>self.current).observe(self.y, out)
