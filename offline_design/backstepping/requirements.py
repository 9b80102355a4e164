"""What the method asks of a plant."""

import numpy as np

from offline_design.errors import PlantError
from offline_design.plant.network import Network
from offline_design.plant.riemann import Plant, departure
from offline_design.plantfile.spec import Spec

MOST_COUPLING = 12  # how often a wave is turned into the others in one transit


def unmet_assumption(plant: Network) -> str | None:
    """A sentence on the first assumption that `plant` fails, if it fails one."""
    if found := departure(plant):
        return "backstepping needs {}, but this plant {}".format(*found)
    return None


def missing_key(spec: Spec) -> str | None:
    """A sentence, if the plant has an ODE and [design] does not say where its poles are to go."""
    for side, gain in (("controller", "K"), ("observer", "L_xi")):
        if spec.plant.n_xi and not any(
            getattr(spec.design, key) for key in (f"{side}_poles", f"{side}_Q", gain)
        ):
            return f"backstepping needs design.{side}_poles, which the file does not give"
    return None


def hopeless(plant: Plant) -> str | None:
    """A sentence, if the gains would take minutes to compute and then be useless."""
    z = np.linspace(0, plant.length, 65)
    exchange = np.abs(plant.A(z) / plant.speeds(z)[:, :, None]) * ~plant.segment.same_speed
    strength = float(np.abs(np.linalg.eigvals(exchange.mean(axis=0) * plant.length)).max())
    if strength > MOST_COUPLING:
        return f"the waves are coupled so strongly that backstepping's kernels grow like exp({strength:.3g})"
    return None


def covered(plant: Network) -> Plant:
    """`plant` in the paper's form, or a refusal that names the assumption that it fails."""
    if not isinstance(plant, Plant):
        raise PlantError(f'plant: {unmet_assumption(plant)}; use method = "robust", or give a [controller]')
    return plant
