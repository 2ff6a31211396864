import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest

from d2d_gym import Cell
from d2d_gym.rendering import picture
from tests.helpers import SMALL, blocks, sample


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
        picture.draw(figure := picture.Figure(), shown, np.array([0, -1]))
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
