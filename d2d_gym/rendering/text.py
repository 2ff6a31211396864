"""An allocation as text, in ASCII."""

import numpy as np

from d2d_gym.config import Config
from d2d_gym.outcome import Outcome
from d2d_gym.rendering import wording
from d2d_gym.rendering.history import History
from d2d_gym.support.arrays import Bools

_BAR_WIDTH, _RECENT_SLOTS = 24, 16


def describe(outcome: Outcome[float], history: History | None = None) -> str:
    """Return a line for each channel, with its value and its pairs; over slots, also one for each pair."""
    config, placed = outcome.config, outcome.assignment >= 0
    longest = max(outcome.channel_objective.max(), 0.0) or 1.0
    lines = [wording.headline(outcome, history, 1)]
    lines.append(f"channel {wording.TERMS[config.objective][0]:>10} {'':{_BAR_WIDTH}} pairs")
    names = [
        f"{pair}[{wording.milliwatts(cap_w)}]" if np.isfinite(cap_w) else str(pair)
        for pair, cap_w in enumerate(outcome.cap_w)
    ]
    homes = np.where(outcome.silent, -1, outcome.channel)
    for channel, value in enumerate(outcome.channel_objective):
        bar = "#" * round(_BAR_WIDTH * value / longest)
        pairs = " ".join(names[pair] for pair in np.flatnonzero(homes == channel))
        lines.append(f"{channel:>7} {value:>10,.1f} {bar:{_BAR_WIDTH}} {pairs}".rstrip())
    lines += _listed("cellular UEs in outage", outcome.in_outage)
    lines += _listed("silent", placed & outcome.silent) + _listed("waiting", ~placed)
    return "\n".join(lines if history is None else lines + _by_pair(history, config)) + "\n"


def _listed(title: str, marked: Bools) -> list[str]:
    return [f"{title}: {' '.join(map(str, np.flatnonzero(marked)))}"] if marked.any() else []


def _by_pair(history: History, config: Config) -> list[str]:
    recent = history._replace(choices=history.choices[-_RECENT_SLOTS:], charge=history.charge[-_RECENT_SLOTS - 1 :])
    channels, sent, empty = config.num_channels, recent.sent(config), recent.empty
    names = [
        f"{choice % channels}" + f"/{choice // channels}" * (choice >= channels) for choice in range(config.num_choices)
    ]
    width = max(map(len, names))
    caps = [f"/{level} {wording.milliwatts(cap_w)}" for level, cap_w in enumerate(config.power_caps_w, 1) if cap_w]
    lines = [f"   pair     charge channel in the latest slots ({', '.join([*caps, '. silent', 'x empty'])})"]
    for pair, charge in enumerate(history.charge[-1]):
        marks = [
            names[choice] if sent[slot, pair] else "x" if empty[slot, pair] else "."
            for slot, choice in enumerate(recent.choices[:, pair])
        ]
        left = f"{charge:,.1f}" if np.isfinite(charge) else "unlimited"
        lines.append(f"{pair:>7} {left:>10} {' '.join(mark.ljust(width) for mark in marks)}".rstrip())
    return lines
