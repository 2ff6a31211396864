"""What the package above this one may use of it, beside its public names. Not public."""

from d2d_agents.agent import MAX_SAMPLES
from d2d_agents.storage import fingerprint, shipped
from d2d_agents.training.loop import Progress
from d2d_agents.training.recipe import recipe_for
from d2d_agents.training.record import read_record

__all__ = ["MAX_SAMPLES", "Progress", "fingerprint", "read_record", "recipe_for", "shipped"]
