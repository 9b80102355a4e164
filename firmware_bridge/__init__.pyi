from .errors import LinkError as LinkError
from .wire.link import baud_needed as baud_needed
from .wire.link import make_terms as make_terms
