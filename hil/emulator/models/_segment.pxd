from hil.emulator.models._models cimport Owner, chunks
from hil.emulator.models.nonlinear._sources cimport Sources


cdef struct Wave:
    double* ring  # the free wave; the slot at `head` leaves next
    int slots, head
    double all_pass, last_inflow, last_stored
    int first, cells  # its place in the arrays of cells
    double leaving, slope  # the scattered wave that leaves in this block: its mean, and change per block


cdef class SegmentModel(Owner):
    cdef int n, points, cell_steps, phase, n_cells
    cdef int n_xi  # the ODE's states up to the last that feeds this segment
    cdef bint mixed
    cdef double energy  # the mean of |w|^2, or negative if this block has not needed it yet
    cdef Wave* waves
    cdef chunks coupling
    cdef Sources sources  # None in a linear segment
    # One value for each cell. `scattered` is at the start of the block, and `coming` at its end.
    cdef double* free
    cdef double* variance  # of the free wave within the cell
    cdef double* shares
    cdef double* growth  # NULL unless the segment is very lossy
    cdef double* scattered
    cdef double* coming
    cdef double* total  # followed by xi
    cdef double* halfway  # the same
    cdef double* last_xi  # at the start of the block
    cdef double* v  # at the point that was probed last
    cdef double* w
    cdef double* grid  # (points, n): the profile to start from
    cdef double* w0
    cdef double* remaining
    cdef double* to_user
    cdef double* from_user

    # One sub-step. It takes the inflow over it and xi at its end, and gives the outflow over the next.
    cdef void step(self, const double* inflow, const double* xi, double* outflow) noexcept nogil
    # w at a share of the segment's length.
    cdef void sample(self, double share, double* w) noexcept nogil
    cdef double mean_square(self) noexcept nogil
    # Start from the profile w in `grid`. It gives the outflow over the sub-steps before and after.
    cdef void restart(self, const double* xi, double* last_outflow, double* outflow) noexcept nogil
