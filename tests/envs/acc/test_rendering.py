import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest

from drcbf_gym.envs.acc.env import CarEnv
from drcbf_gym.envs.single import Viewer, load_pygame


def frame(state, highlight=False):
    env = CarEnv(render_mode="rgb_array")
    env.reset(seed=0, options={"state": (20, 0, 0)})
    env.state, env.highlight = state, highlight
    return env.render()


def columns(image, colour):
    """Where a colour shows at the height of the cars' bodies."""
    return np.flatnonzero((np.abs(image[237].astype(int) - colour) < 8).all(axis=1))


def test_the_picture_is_to_scale():
    image = frame((25, 20, 20))
    car, zone = columns(image, (74, 158, 255)), columns(image, (132, 76, 82))
    lead = columns(image, (214, 219, 226))
    assert (lead.min() - car.max()) / np.ptp(zone) == pytest.approx(25 / 10, rel=0.05)
    assert not len(columns(image, (205, 62, 62)))
    assert len(columns(frame((9, 20, 20)), (205, 62, 62)))


@pytest.mark.parametrize("gap", [-1e9, -2, 0, 130, 1e7])
def test_any_gap_is_drawn(gap):
    image = frame((gap, 45, 0))
    assert (image.shape, image.dtype) == ((320, 800, 3), np.uint8)
    assert not np.array_equal(image, frame((25, 45, 0)))


def test_the_highlight_is_drawn_and_does_nothing_else():
    assert not np.array_equal(frame((25, 20, 20), True), frame((25, 20, 20)))
    env = CarEnv()
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    twin.highlight = True
    np.testing.assert_equal(env.step([1]), twin.step([1]))


def test_human_mode_shows_each_step_and_survives_copying_and_closing():
    env, hidden = (CarEnv(render_mode=mode, dt=0.01) for mode in ("human", "rgb_array"))
    for each in (env, hidden):
        each.reset(seed=0)
        each.step([1])
    shown = load_pygame().surfarray.array3d(load_pygame().display.get_surface())
    assert np.array_equal(shown.swapaxes(0, 1), hidden.render())
    twin = pickle.loads(pickle.dumps(env))
    twin.step([1])
    env.close()
    env.close()
    np.testing.assert_equal(twin.step([1]), [hidden.step([1]) for _ in range(2)][1])
    twin.close()


def test_a_window_closed_by_hand_stays_closed():
    pygame, image, viewer = load_pygame(), np.zeros((4, 6, 3), np.uint8), Viewer("car", 1000)
    viewer.show(image)
    assert pygame.display.get_surface().get_size() == (6, 4)
    pygame.event.post(pygame.event.Event(pygame.QUIT))
    viewer.show(image)
    viewer.show(image)
    assert pygame.display.get_surface() is None


def test_without_a_display_the_error_names_the_remedy(monkeypatch):
    load_pygame().display.quit()
    monkeypatch.setenv("SDL_VIDEODRIVER", "absent")
    with pytest.raises(RuntimeError, match="rgb_array"):
        CarEnv(render_mode="human").reset()


@pytest.mark.parametrize("restart", [False, True])
def test_drawing_survives_another_environments_pygame_quit(restart):
    before, viewer = frame((25, 20, 20)), Viewer("car", 1000)
    viewer.show(before)
    load_pygame().quit()
    if restart:
        load_pygame().display.init()
        load_pygame().font.init()
    assert np.array_equal(frame((25, 20, 20)), before)
    viewer.show(before)
    load_pygame().quit()
    viewer.close()


def test_pygame_is_loaded_late_and_in_silence(monkeypatch):
    monkeypatch.delenv("PYGAME_HIDE_SUPPORT_PROMPT", raising=False)
    code = (
        "import sys, drcbf_gym.envs.acc.env, drcbf_gym.envs.single as viewer\n"
        "assert 'pygame' not in sys.modules\n"
        "viewer.load_pygame()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
