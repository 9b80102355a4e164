"""What the method asks of a plant."""

from offline_design.errors import PlantError
from offline_design.plant.network import Network
from offline_design.plant.riemann import Plant, departure


def unmet_assumption(plant: Network) -> str | None:
    """A sentence on the first assumption that `plant` fails, if it fails one."""
    if found := departure(plant):
        return "backstepping needs {}, but this plant {}".format(*found)
    return None


def covered(plant: Network) -> Plant:
    """`plant` in the paper's form, or a refusal that names the assumption that it fails."""
    if not isinstance(plant, Plant):
        raise PlantError(f"plant: {unmet_assumption(plant)}; give a [controller], such as a PI, instead")
    return plant
