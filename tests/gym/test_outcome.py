"""The outcome that `solve` gives with no cellular UEs, an SNR gap or a cap for each pair."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2d_gym import Cell, solve
from tests import plain_model as plain
from tests.helpers import OBJECTIVES, sample


@given(st.integers(0, 2**32), st.sampled_from(OBJECTIVES), st.booleans(), st.sampled_from([0, 6]), st.booleans())
def test_outcomes_match_the_plain_model(seed, objective, cellular_ues, snr_gap_db, capped):
    cell = sample(2, 4, seed, tolerance_w=1e-12, cellular_ues=cellular_ues, snr_gap_db=snr_gap_db, **objective)
    generator = np.random.default_rng(seed)
    choices = generator.integers(-1, cell.config.num_choices, size=4)
    cap_w = generator.choice([0, 0.001, 0.013, np.inf], 4) if capped else None
    outcome, (power_w, rate) = solve(cell, choices, cap_w), plain.powers_and_rates(cell, choices, cap_w)
    np.testing.assert_allclose([outcome.power_w, outcome.rate], [power_w, rate], rtol=1e-5, atol=1e-12)
    assert outcome.objective == pytest.approx(plain.objective(cell, choices, cap_w), rel=1e-5)


def test_the_pairs_gains_alone_have_no_cellular_ue():
    cell = Cell.from_gains(pair_to_pair=[[3e-13, 1e-13], [2e-13, 6e-13]])
    outcome = solve(cell, [0, 0])
    assert (cell.config.num_channels, cell.config.cellular_ues, outcome.power_w[0], outcome.rate[0]) == (1, False, 0, 0)
    assert not [name for name in outcome.metrics() if "cellular" in name or "outage" in name]
    assert outcome.metrics()["d2d_rate"] == pytest.approx(outcome.metrics()["sum_rate"] / 2)
    with pytest.raises(ValueError, match="cellular_ues must be False"):
        cell.replace(cellular_ues=True)


@pytest.mark.parametrize(("cap_w", "message"), [([1, -1], "at least 0"), ([1, np.nan], "at least 0"), ([1], "shape")])
def test_bad_caps_are_named(cap_w, message):
    with pytest.raises(ValueError, match=f"cap_w.*{message}"):
        solve(sample(2, 2), [0, 1], cap_w)
