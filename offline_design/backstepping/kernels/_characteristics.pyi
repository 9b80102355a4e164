from offline_design.backstepping.kernels.mesh import Array

PAD: int

def sample(field: Array, reach: Array, columns: Array) -> Array: ...
def sweep(
    fields: Array,
    coupling: Array,
    zeta: Array,
    reach: Array,
    shift: Array,
    starts: Array,
    inflow: Array,
    corner: int,
    upward: bool,
    from_diagonal: bool,
    known: Array,
    field: Array,
    edge: Array,
) -> tuple[float, float]: ...
def march(z: Array, left: Array, diagonal: Array, right: Array, start: Array) -> Array: ...
