"""Finds the fields of the default observation from its size, for a space that a wrapper has made anew."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import TypeAlias

from d2d_baselines.toolkit import task_of
from d2d_gym import SLOT_ENV_IDS, Config, Dynamics, observation_fields

Fields: TypeAlias = Mapping[str, slice]  # where each field lies in a flat observation, as `observation_fields` says


def width_of(fields: Fields) -> int:
    """Return how many numbers an observation with these fields has."""
    return max(int(span.stop) for span in fields.values())


def fields_of_size(width: int, num_choices: int) -> Fields:
    """Return the fields of the default observation that has `width` numbers for `num_choices` choices."""
    channel_counts = [count for count in range(1, num_choices + 1) if num_choices % count == 0]
    found: list[Fields] = []
    for channels in channel_counts:
        for fields in _layouts(channels, num_choices // channels):
            if width_of(fields) == width and fields not in found:
                found.append(fields)
    if len(found) != 1:
        raise ValueError(
            f"ChoicePolicy needs the default observation, 'channels', and {'several' if found else 'no'} layouts of it "
            f"have {width} numbers for {num_choices} choices. Say where the fields lie, with "
            "policy_kwargs={'fields': env.unwrapped.observation_fields}."
        )
    return found[0]


@functools.lru_cache(maxsize=64)
def with_other_channels(names: tuple[str, ...], num_levels: int, width: int) -> tuple[Fields, int] | None:
    """Return the fields and the number of choices of an observation that has `width` numbers, or else None.

    The observation has the fields of these `names` and `num_levels` power levels, but any number of channels.
    """
    for channels in itertools.count(1):
        fields = next((fields for fields in _layouts(channels, num_levels) if tuple(fields) == names), None)
        if fields is None or width_of(fields) > width:
            break
        if width_of(fields) == width:
            return fields, channels * num_levels
    return None


def _layouts(num_channels: int, num_levels: int) -> Iterator[Fields]:
    """Yield the fields of the default observation at this size: on the one-shot ids, and on each slotted id."""
    caps_w = tuple(0.01 / level for level in range(1, num_levels))  # only their number matters
    config = Config(num_channels=num_channels, num_pairs=1, power_caps_w=caps_w)
    yield observation_fields(config, "channels")
    for _, dynamics in _slotted_ids():
        yield observation_fields(config, "channels", dynamics)


@functools.cache
def _slotted_ids() -> list[tuple[Config, Dynamics]]:
    return [(task.config, task.dynamics) for task in map(task_of, SLOT_ENV_IDS)]
