"""A compensator that carries its own one-state plant, so that a run needs no design."""

from runtime.compensator.discrete_plant import DiscretePlant
from tests.support.scripted_rig import lag_controller


def small_compensator(**keys):
    """The scripted rig's controller and plant, for the real emulator."""
    return lag_controller(
        name="small", plant_model=DiscretePlant([[1.001]], [[0.01]], [[1.0]], x0=[1.0]), **keys
    )
