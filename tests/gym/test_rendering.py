"""What the envs show as text, pictures and video."""

import re

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

from d2d_gym import Cell, Dynamics, Trace, solve
from d2d_gym.rendering import picture
from d2d_gym.rendering.charts import OUTAGE, channel_colours
from d2d_gym.rendering.viewer import describe
from d2d_gym.toolkit import config_of, replay, slot_settings_of, with_pair_state
from tests.helpers import BATTERY, DELAYED, PROBES, SMALL, TRAFFIC, blocks, sample


def test_text_lists_each_channels_pairs():
    env = gym.make(SMALL, render_mode="ansi")
    env.reset(seed=0)
    for channel in (4, 0, 4):
        env.step(channel)
    lines = env.render().splitlines()
    assert lines[2 + 4].endswith(" 0 2")
    assert lines[-1] == "waiting: 3 4 5"


def test_human_mode_prints_where_there_is_no_display(capsys):
    env = gym.make(SMALL, render_mode="human")
    env.reset(seed=0)
    env.step(0)
    assert capsys.readouterr().out.count("total utility") == 2
    env.close()
    assert not plt.get_fignums()


def test_a_cell_with_no_positions_shows_its_channels_alone():
    cell = sample(3, 2)
    for shown, panels in ((cell, 2), (Cell.from_gains(**blocks(cell)), 1)):
        picture.draw(figure := picture.Figure(), picture.Scene(shown, np.array([0, -1])))
        assert len(figure.axes) == panels


@pytest.mark.filterwarnings("ignore:.*Overwriting existing videos")
def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(gym.make(SMALL, render_mode="rgb_array", num_pairs=2), str(tmp_path))
    env.reset(seed=0)
    env.step(0)
    env.step(1)
    env.close()
    assert next(tmp_path.glob("*.mp4")).stat().st_size > 5000


def test_the_vector_env_renders_each_env():
    envs = gym.make_vec(SMALL, 2, render_mode="ansi")
    envs.reset(seed=0)
    assert len(set(envs.render())) == 2


def capped_scene():
    """On two channels: pair 0 has no cap, 1 has 2.5 mW, 2 is silent and 3 waits. One cellular UE is in outage."""
    cell, choices = sample(2, 4, power_caps_w=(0.0025, 0), objective="sum_rate"), np.array([0, 3, 5, -1])
    rates = solve(cell, choices).rate[:2]
    return cell.replace(min_cellular_rate=rates.mean()), choices, rates.argmin()


def test_text_shows_caps_silence_and_outage():
    cell, choices, starved = capped_scene()
    outcome = solve(cell, choices)
    lines = describe(outcome).splitlines()
    assert lines[0] == f"objective {outcome.objective:.1f}, 1 in outage"
    assert [line.split(maxsplit=2)[2].lstrip("# ") for line in lines[2:4]] == ["0", "1[2.5 mW]"]
    assert lines[4:] == [f"cellular UEs in outage: {starved}", "silent: 2", "waiting: 3"]


def test_a_picture_shows_caps_silence_and_outage():
    cell, choices, starved = capped_scene()
    picture.draw(figure := picture.Figure(), picture.Scene(cell, choices))
    area, chart = figure.axes
    (solid,), (dashed,) = (lines.get_segments() for lines in area.collections[:2])
    cellular, transmitters, _ = cell.positions
    np.testing.assert_array_equal([solid, dashed], np.stack([transmitters[:2], cellular], axis=1))
    assert [bar.get_width() for bar in chart.patches] == pytest.approx(solve(cell, choices).term[:4])
    assert [index for index, bar in enumerate(chart.patches) if bar.get_facecolor() == OUTAGE] == [starved]
    assert chart.get_xlim()[0] < chart.patches[starved].get_width() < 0


def draining_trace():
    """Three slots on two channels, in which pair 0 runs empty, 1 is capped and then silent, and 2 switches."""
    cells = [sample(2, 3, seed, power_caps_w=(0.0025, 0), objective="sum_rate") for seed in range(3)]
    return Trace.from_cells(cells, [0.5, 9, 9]), np.array([[0, 3, 0], [0, 5, 1], [1, 2, 1]])


def test_text_shows_each_pairs_charge_and_choices():
    trace, choices = draining_trace()
    env = gym.make(BATTERY, action_mode="joint", render_mode="ansi", traces=trace, power_caps_w=(0.0025, 0))
    env.reset(seed=0)
    assert env.render().startswith("objective 0.0 by slot 0 of 3")
    objective = [env.step(slot)[4]["objective"] for slot in choices][-1]
    text, charge = env.render(), env.unwrapped.charge
    assert text.isascii()
    assert text.startswith(f"objective {objective:.1f} by slot 3 of 3")
    assert [line.split() for line in text.splitlines()[-3:]] == [
        ["0", "0.0", "0", "x", "x"],
        ["1", f"{charge[1]:.1f}", "1/1", ".", "0/1"],
        ["2", f"{charge[2]:.1f}", "0", "1", "1"],
    ]


def test_a_picture_shows_each_pairs_charge_and_choices():
    trace, choices = draining_trace()
    scenes = [picture.Scene(*scene) for scene in replay(trace, Dynamics(switch_cost=0.5), choices, (2, 3))]
    for cell, assignment, history in scenes:
        assert solve(cell, assignment).objective == pytest.approx(history.objectives[-1])
    picture.draw(figure := picture.Figure(), scenes[-1], maps=False)
    rows, objectives = figure.axes
    pixels = np.asarray(rows.images[0].get_array()).reshape(3, -1, 3, 4)  # pair, height, slot, RGBA
    heights = [(abs(pixels - 255 * colour) < 1).all(-1).sum(1).tolist() for colour in channel_colours(2)]
    assert heights == [[[12, 0, 0], [0, 0, 6], [12, 0, 0]], [[0, 0, 0], [6, 0, 0], [0, 12, 12]]]
    falls = np.array([line[:, 1] - line[0, 1] for line in rows.collections[0].get_segments()])
    (charge,) = history.series.values()
    spent = (charge[0] - charge).T
    assert falls / falls.max() == pytest.approx(spent / spent.max())
    assert objectives.patches[0].get_data().values == pytest.approx(history.objectives)


@pytest.mark.parametrize("env_id", [BATTERY, DELAYED])
def test_slots_have_frames_of_one_size_from_the_reset_on(env_id):
    env = gym.make(env_id, render_mode="rgb_array", num_pairs=2, num_slots=1)
    env.reset(seed=0)
    frames = [env.render()]
    for _ in range(2):
        env.step(0)
        frames.append(env.render())
    assert np.shape(frames) == (3, 560, 960, 3)
    assert len({frame.tobytes() for frame in frames}) == 3


def drawn(scene):
    """Return the panels of a picture, and all its words."""
    picture.draw(figure := picture.Figure(), picture.Scene(*scene))
    return figure.axes, " ".join(text.get_text() for text in figure.findobj(Text))


def far_away(config, rng):
    transmitters = rng.uniform(900, 1000, (config.num_pairs, 2))
    return Cell.from_positions(cellular=None, transmitters=transmitters, receivers=transmitters + 5, config=config)


@pytest.mark.parametrize(
    "config",
    [
        config_of("D2DLinks-v0", num_pairs=3),
        config_of("D2DGaussian-v0", num_pairs=3),
        config_of(SMALL, num_channels=2, num_pairs=3, cellular_ues=False, min_cellular_rate=1, scenario=far_away),
    ],
)
def test_nothing_shows_a_cellular_ue_that_is_not_there(config):
    cell, choices = Cell.sample(config, 0), np.array([0, 1, 0])
    outcome = solve(cell, choices)
    (*_, chart), words = drawn((cell, choices))
    assert not re.search("eNB|cellular|outage", words + describe(outcome))
    assert [bar.get_width() for bar in chart.patches] == pytest.approx(outcome.term[outcome.term > 0])


def test_a_map_stands_on_its_scenarios_ground():
    def ground(config):
        (area, _), _ = drawn((Cell.sample(config, 0), np.zeros(config.num_pairs, int)))
        return area.patches[0].get_bbox().extents

    assert ground(config_of("D2DLinks-v0", num_pairs=2, **{"scenario.side_m": 200})).tolist() == [-100, -100, 100, 100]
    assert (abs(ground(config_of(SMALL, cellular_ues=False, scenario=far_away)) - 950) < 65).all()


def test_continuous_caps_are_shown_unless_they_are_full_power():
    cell = with_pair_state(Cell.sample(config_of("D2DGaussian-v0", num_pairs=3), 0), cap_w=[1, 0.25, 0])
    _, _, full, capped, silent = describe(solve(cell, [0, 0, 0])).splitlines()
    assert ("W" in full, capped.endswith(" 250 mW"), silent) == (False, True, "silent: 2")
    assert "250 mW" in drawn((cell, np.zeros(3, int)))[1]


def test_vehicles_show_their_streets_and_their_payloads_running_down():
    config, dynamics = slot_settings_of("D2DV2X-v0", num_slots=3, payload_bits=1)
    trace, channels = Trace.sample(config, dynamics, 0), np.tile(np.arange(4), (3, 1))
    (scene,) = replay(trace, dynamics, channels, (3,), np.tile([1, 1 / 4, 0, 0], (3, 1)) * config.fixed_power_w)
    (area, rows, _), words = drawn(scene)
    assert "2 delivered" in words
    vertical, horizontal = (np.array(lines.get_segments()) for lines in area.collections[-2:])
    np.testing.assert_equal((vertical[:, 0, 0], horizontal[:, 0, 1]), config.scenario.lanes_m())
    falls = np.array([line[:, 1] - line[0, 1] for line in rows.collections[0].get_segments()])
    assert falls / falls.max() == pytest.approx(np.array([[0, 1, 1, 1]] * 2 + [[0] * 4] * 2))
    pixels = np.asarray(rows.images[0].get_array()).reshape(4, -1, 3, 4)  # pair, height, slot, RGBA
    heights = (abs(pixels - 255 * channel_colours(4)[:, None, None]) < 1).all(-1).sum(1)
    assert heights.tolist() == [[12, 0, 0], [6, 0, 0], [0, 0, 0], [0, 0, 0]]
    lines = describe(solve(*scene[:2]), scene[2]).splitlines()
    assert [line.split()[1:] for line in lines[-3:-1]] == [["0.0%", "1", "-", "-"], ["100.0%", ".", ".", "."]]


def test_a_picture_shows_each_pairs_queue():
    env = gym.make(TRAFFIC, action_mode="joint", num_pairs=3, num_slots=4, arrival_rate=2.0).unwrapped
    env.reset(seed=0)
    choices, queues = np.array([[0, 1, 1]] * 4), []
    for slot in choices:
        queues.append(env.view.backlog_bits / 40_000)
        env.step(slot)
    (scene,) = replay(env.trace, env.dynamics, choices, (4,))
    picture.draw(figure := picture.Figure(), picture.Scene(*scene), maps=False)
    assert np.asarray(figure.axes[1].images[0].get_array()).T[:4] == pytest.approx(np.array(queues))


def test_a_picture_of_one_slot_shows_each_probes_choices_and_objective():
    env = gym.make(PROBES, num_channels=2, num_pairs=3).unwrapped
    env.reset(seed=0)
    choices = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    (scene,) = replay(env.trace, env.dynamics, choices, (4,))
    picture.draw(figure := picture.Figure(), picture.Scene(*scene), maps=False)
    rows, objectives = figure.axes
    pixels = np.asarray(rows.images[0].get_array()).reshape(3, -1, 4, 4)[:, -1]  # pair, step, RGBA
    assert abs(pixels - 255 * channel_colours(2)[choices.T]).max() < 1
    assert objectives.patches[0].get_data().values == pytest.approx([solve(env.cell, x).objective for x in choices])
