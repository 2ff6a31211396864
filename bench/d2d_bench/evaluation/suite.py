"""The cases of a comparison: cells, or for an id of slots the traces of whole episodes."""

import dataclasses
import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, Self

import numpy as np

from d2d_gym import ENV_IDS, SLOT_ENV_IDS, Cell, Config, D2DChannelAuctionEnv, D2DSlotsEnv, Dynamics, Trace
from d2d_gym.support import checks, seeds
from d2d_gym.toolkit import (
    BLOCKS,
    DRAWING_FIELDS,
    DYNAMICS_FIELDS,
    CellSource,
    Setup,
    TraceSource,
    cells_under,
    config_of,
    settings_of,
    slot_keywords_of,
    slot_settings_of,
    traces_under,
)

ALL_IDS = (*ENV_IDS, *SLOT_ENV_IDS)
_SLOT_SEEDS = seeds.EVALUATION[:200]
_VERSION = version("d2d-gym")


@dataclasses.dataclass(frozen=True)
class Suite:
    """The first cases of an id's evaluation seeds, or a user's own, whose "seeds" are their indices."""

    env_id: str
    config: Config
    dynamics: Dynamics | None  # None for one cell an episode
    seeds: tuple[int, ...]
    own: Mapping[int, Any] | None = None

    @classmethod
    def of(
        cls,
        env_id: str,
        episodes: int | None = None,
        settings: Mapping[str, Any] | None = None,
        cells: CellSource | None = None,
        traces: TraceSource | None = None,
    ) -> Self:
        """Check the arguments of `evaluate`."""
        changed = dict(settings or {})
        own: Sequence[Any]
        check_fit(env_id, changed, cells, traces)
        if env_id in SLOT_ENV_IDS:
            config, dynamics, own = _of_slots(env_id, changed, traces)
        else:
            (config, own), dynamics = _of_cells(env_id, changed, cells), None
        available = range(len(own)) if own else _SLOT_SEEDS if dynamics else seeds.EVALUATION
        count = len(available) if episodes is None else checks.integer("episodes", episodes, 1, len(available))
        return cls(env_id, config, dynamics, tuple(available[:count]), dict(enumerate(own)) or None)

    @property
    def kind(self) -> str:
        """One of "standard", "changed settings", "own cells" and "own traces"."""
        if self.own is not None:
            return "own traces" if self.dynamics else "own cells"
        standard = self.of(self.env_id, 1)
        same = (self.config, self.dynamics) == (standard.config, standard.dynamics)
        return "standard" if same else "changed settings"

    def case(self, seed: int) -> Any:
        """Return what a policy plays for a seed: its cell, or its trace."""
        if self.own is not None:
            return self.own[seed]
        return Trace.sample(self.config, self.dynamics, seed) if self.dynamics else Cell.sample(self.config, seed)

    def cell(self, seed: int) -> Cell:
        """Return a seed's cell, or the first of its trace."""
        return _cells_of(self.case(seed))[0]

    def env(self, action_mode: str, observation: str | None) -> D2DChannelAuctionEnv | D2DSlotsEnv:
        """Return a new env with the suite's settings."""
        keywords: dict[str, Any] = {"action_mode": action_mode, "observation": observation, "config": self.config}
        return D2DSlotsEnv(**keywords, **self.dynamics.to_dict()) if self.dynamics else D2DChannelAuctionEnv(**keywords)

    def digest(self, seed: int) -> str:
        """Return a hash that tells a seed's case from any other. Gains count only if the settings do not fix them."""
        digest = hashlib.sha256(repr((_VERSION, self.config.to_dict(), self.dynamics)).encode())
        if self.own is not None or self.config.path_loss is not None:
            case = self.case(seed)
            for cell in [*_cells_of(case), *(getattr(case, "means", None) or ())]:
                for name in BLOCKS:
                    digest.update(getattr(cell, name).tobytes())
            if (charge := getattr(case, "charge", None)) is not None:
                digest.update(charge.tobytes())
        return digest.hexdigest()

    def part(self, chosen: Iterable[int]) -> Self:
        """Return the suite of some of the seeds."""
        kept = tuple(chosen)
        own = None if self.own is None else {seed: self.own[seed] for seed in kept}
        return dataclasses.replace(self, seeds=kept, own=own)


def check_fit(env_id: str, settings: Mapping[str, Any], cells: object, traces: object) -> None:
    """Refuse an unknown id, and what belongs to the other kind of id."""
    if checks.choice("env id", env_id, ALL_IDS) in SLOT_ENV_IDS:
        if cells is not None:
            raise ValueError(f"{env_id} plays slots, so it takes traces and no cells. See Trace.from_cells.")
    elif misplaced := ["traces"] * (traces is not None) + [name for name in settings if name in DYNAMICS_FIELDS]:
        raise ValueError(f"{misplaced[0]} needs an id of slots, not {env_id}. Allowed: {', '.join(SLOT_ENV_IDS)}.")


def _of_cells(env_id: str, changed: dict[str, Any], cells: CellSource | None) -> tuple[Config, Sequence[Cell]]:
    config = config_of(env_id, **changed)
    if cells is None:
        return config, ()
    if isinstance(cells, str | os.PathLike):
        cells = cells_under(cells, settings_of(env_id) | changed)
    setup = Setup.of(cells=cells, **_physics(settings_of(env_id)) | changed)
    return setup.config, setup.stored


def _of_slots(
    env_id: str, changed: dict[str, Any], traces: TraceSource | None
) -> tuple[Config, Dynamics, Sequence[Trace]]:
    config, dynamics = slot_settings_of(env_id, **changed)
    if traces is None:
        return config, dynamics, ()
    if isinstance(traces, str | os.PathLike):
        traces = traces_under(traces, slot_keywords_of(env_id) | changed)
    own = (setup := Setup.of_slots(traces=traces, **_physics(slot_keywords_of(env_id)) | changed)).stored
    if "num_slots" in changed and any(len(trace) != dynamics.num_slots for trace in own):
        raise ValueError("num_slots cannot change your own traces, which bring their slots")
    if "charge_range" in changed and not all(_is_charged_by(dynamics, trace) for trace in own):
        raise ValueError("charge_range cannot change your own traces, which bring their charges or have none")
    return setup.config, dynamics, own


def _is_charged_by(dynamics: Dynamics, trace: Trace) -> bool:
    """Return whether a trace's charges agree with `charge_range`, as those drawn for a table of positions do."""
    low, high = (len(trace) * limit for limit in dynamics.charge_range or (np.inf, np.inf))
    charge = np.inf if trace.charge is None else trace.charge
    return bool(np.all((low <= charge) & (charge <= high)))


def _physics(settings: dict[str, Any]) -> dict[str, Any]:
    """Return those of an id's settings that still apply to gains that it did not draw."""
    return {name: value for name, value in settings.items() if name not in DRAWING_FIELDS}


def _cells_of(case: Cell | Trace) -> list[Cell]:
    return case.cells if isinstance(case, Trace) else [case]
