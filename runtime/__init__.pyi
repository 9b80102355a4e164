from .compensator.compensator import Compensator as Compensator
from .control.client import Control as Control
from .errors import InputError as InputError
from .log.excitation import Excitation as Excitation
from .realtime.scheduling import Realtime as Realtime
