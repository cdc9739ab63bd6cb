import numpy as np
import pygame
import pytest

import episweep
from episweep.analysis.plots.panels.states import COLOURS
from episweep.viewer.replay import Replica
from episweep.viewer.window import Window


@pytest.fixture(autouse=True)
def off_screen(monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    yield
    pygame.quit()


def press(*keys):
    for key in keys:
        pygame.event.post(pygame.event.Event(pygame.KEYDOWN, key=key))


def after(window, ticks, *keys):
    press(*keys)
    for _ in range(ticks):
        window.tick()
    return window.clock


def test_keys_steer_the_window_and_its_counts_are_the_cubes():
    cube = episweep.simulate("dots", L=40, duration=3, mortality=0.4, t_max=20, replicas=2, seed=1)
    window = Window(Replica.of(cube.isel(replica=0)))

    def counts_are(replica, time):
        at = cube.sel(replica=replica, time=time)
        names = {"S": "susceptible", "I": "infectious", "R": "recovered", "dead": "dead"}
        names["C"] = "infections so far"
        return [text for text, _ in window.tally()] == [
            f"{name}: {at[curve].item():.0f}" for curve, name in names.items()
        ]

    assert after(window, 2) == 2
    assert after(window, 2, pygame.K_SPACE) == 2
    assert after(window, 2, pygame.K_SPACE, pygame.K_UP, pygame.K_UP) == 10
    assert counts_are(0, 10)
    assert after(window, 3) == 20
    assert after(window, 2, pygame.K_r) == 8
    assert counts_are(0, 8)
    assert after(window, 2, pygame.K_n) == 8
    assert counts_are(1, 8)
    assert not counts_are(0, 8)
    assert after(window, 2, *[pygame.K_DOWN] * 3) == 9
    after(window, 1, pygame.K_ESCAPE)
    assert not window.open


def test_a_lattice_is_on_screen_site_for_site():
    cube = episweep.simulate("grid", L=16, t_max=4, gamma=0.4, seed=2)
    window = Window(Replica.of(cube))
    after(window, 4)
    seen = pygame.surfarray.array3d(window.screen)[36:656:40, 36:656:40].swapaxes(0, 1)[::-1]
    palette = np.array([pygame.Color(colour)[:3] for colour in COLOURS])
    np.testing.assert_array_equal(seen, palette[episweep.replay(cube)["state"][-1]])


@pytest.mark.parametrize(("model", "N"), [("brownian", 70), ("network", 40), ("network", 600)])
def test_cases_are_drawn(model, N):
    window = Window(Replica.of(episweep.simulate(model, N=N, t_max=3, seed=2)))
    after(window, 2)
    scene = pygame.surfarray.array3d(window.screen)[:656]
    assert (scene == pygame.Color(COLOURS[1])[:3]).all(axis=2).sum() > 100


@pytest.mark.parametrize(("source", "has_axes"), [("dots", False), ("brownian-tau", True)])
def test_the_command_runs_until_told_to_quit(cli, source, has_axes):
    pygame.display.init()
    press(pygame.K_q)
    answer = cli("watch", source, "--set", "N=30")
    assert (answer.code, pygame.display.get_init()) == (0, False)
    assert ("middle point" in answer.err) == has_axes


def test_without_a_display_it_points_to_animate(cli, monkeypatch):
    monkeypatch.setenv("SDL_VIDEODRIVER", "none")
    answer = cli("watch", "dots")
    assert answer.code == 2
    assert "no display" in answer.err
    assert "episweep animate" in answer.err


def test_a_model_without_space_is_refused(cli):
    assert "no lattice, agents or graph" in cli("watch", "sir-ode").err
