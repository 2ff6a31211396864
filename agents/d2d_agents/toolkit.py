"""What the package above this one may use of it, beside its public names. Not public."""

from d2d_agents.one_shot.agent import MAX_SAMPLES
from d2d_agents.storage import fingerprint, shipped
from d2d_agents.training.loop import Progress
from d2d_agents.training.record import read_record

__all__ = ["MAX_SAMPLES", "Progress", "fingerprint", "read_record", "shipped"]
