"""Warnings about a file's implausible drops, which say where in the file they are."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from d2d_gym.cell import Cell
from d2d_gym.files.messages import option, warn
from d2d_gym.files.saved import stacked
from d2d_gym.plausibility import Advice, findings

_ADVICE = Advice(
    for_losses=f"state {option('unit', 'loss_db')}",
    for_km="say so in the header, as in x_km",
    for_other_units="give any unit but metres in the header, as in x_cm",
)


def check(episodes: Sequence[Sequence[Cell]], over_time: bool, has_enb: bool = False) -> None:
    """Warn of implausible drops or slots.

    Each drop is counted under one warning at most, and a warning names the first drop that it concerns.
    """
    drops = [drop for episode in episodes for drop in episode]
    places = _slot_names(episodes) if over_time else [f"drop {n} of {len(drops)}" for n in range(1, len(drops) + 1)]
    by_size = defaultdict(list)
    for index, drop in enumerate(drops):
        by_size[drop.config.links_shape].append(index)
    for indices in by_size.values():
        arrays = stacked([drops[index] for index in indices])
        if not drops[0].positions:
            del arrays["positions"]
        unexplained = np.ones(len(indices), bool)
        for finding in findings(drops[indices[0]].config, arrays, _ADVICE, has_enb=has_enb):
            found = np.flatnonzero(finding.holds & unexplained)
            if len(found):
                others = f" and {len(found) - 1} more" if len(found) > 1 else ""
                place = "" if len(found) == len(drops) else f"in {places[indices[found[0]]]}{others}, "
                warn(place + finding.message(found[0]))
                unexplained[found] = False


def _slot_names(episodes: Sequence[Sequence[Cell]]) -> list[str]:
    names = []
    for number, slots in enumerate(episodes, 1):
        within = f" in episode {number}" if len(episodes) > 1 else ""
        names += [f"slot {slot} of {len(slots)}{within}" for slot in range(1, len(slots) + 1)]
    return names
