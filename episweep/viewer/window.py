"""The live window: one replica after another, drawn with Pygame as it runs."""

import os
from contextlib import suppress
from dataclasses import replace

import numpy as np

from episweep.analysis.plots.panels.snapshots import (
    COLOURS,
    HALO,
    MOST_LINKED,
    node_pixels,
    node_places,
    node_radii,
)
from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import point_label
from episweep.kernels.interface.runs import STATES
from episweep.viewer.replay import Replica, active_changes

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame

_SIDE, _PANEL, _MARGIN, _LINE = 640, 270, 16, 26  # pixels
_FRAMES_A_SECOND = 30
_SLOWEST, _FASTEST = 1 / 32, 64  # steps a frame
_KEYS = ("space: pause", "R: restart", "N: next replica", "up, down: speed", "Esc: quit")


def open_screen() -> pygame.Surface:
    with suppress(pygame.error):
        pygame.display.init()
        # With no display SDL falls back on drivers that show nothing.
        unseen = pygame.display.get_driver() in ("offscreen", "dummy", "evdev")
        if not unseen or os.environ.get("SDL_VIDEODRIVER"):
            pygame.font.init()
            return pygame.display.set_mode((_SIDE + _PANEL + 2 * _MARGIN, _SIDE + 2 * _MARGIN))
    pygame.quit()
    raise EpisweepError(
        "There is no display to open a window on. "
        "`episweep animate CUBE` writes a GIF or stills of a sweep's replica instead."
    )


class Window:
    def __init__(self, replica: Replica) -> None:
        self.screen = open_screen()
        self.open, self.paused, self.speed = True, False, 1.0
        self._font = pygame.font.Font(None, 24)
        self._start(replica)

    def _start(self, replica: Replica) -> None:
        self.replica, self.step, self._due = replica, 0, 0.0
        [self._last] = replica.steps_at([replica.identity.t_max])
        self._frame_at = replica.frame_source()
        self.frame = self._frame_at(0)
        graph = self.frame.get("graph")
        if graph and graph.nodes > MOST_LINKED:
            self._pixels = node_pixels(graph.edges, graph.nodes)
        elif graph:
            scale = _SIDE / 2.2
            self._places = _SIDE / 2 + node_places(graph.edges, graph.nodes) * (scale, -scale)
            self._radii = node_radii(graph.edges, graph.nodes) * scale
        pygame.display.set_caption(f"{replica.model.name} {point_label(replica.swept)}".strip())

    def run(self) -> None:
        clock = pygame.time.Clock()
        try:
            while self.open:
                self.tick()
                clock.tick(_FRAMES_A_SECOND)
        finally:
            pygame.quit()

    def tick(self) -> None:
        """Obey the keys, move on and draw."""
        for event in pygame.event.get():
            if event.type == pygame.QUIT:
                self.open = False
            elif event.type == pygame.KEYDOWN:
                self._press(event.key)
        if self.open and not self.paused:
            self._due = min(self._due + self.speed, self._last)
            if int(self._due) > self.step:
                self.step = int(self._due)
                self.frame = self._frame_at(self.step)
        self.screen.fill("white")
        self._draw_scene(self.screen.subsurface(_MARGIN, _MARGIN, _SIDE, _SIDE))
        self._draw_panel()
        pygame.display.flip()

    def tally(self) -> list[tuple[str, str | None]]:
        """The running counts, each with its colour if it has one."""
        counts = dict(zip(self.replica.model.curves, self.frame["counts"].tolist(), strict=True))
        lines: list[tuple[str, str | None]] = [
            (f"{meaning}: {counts[curve]:,}", colour)
            for (curve, meaning), colour in zip(STATES.items(), COLOURS, strict=True)
            if curve in counts
        ]
        if "C" in counts:
            lines.append((f"infections so far: {counts['C']:,}", None))
        return lines

    def _press(self, key: int) -> None:
        match key:
            case pygame.K_SPACE:
                self.paused = not self.paused
            case pygame.K_r:
                self._start(self.replica)
            case pygame.K_n:
                self._start(replace(self.replica, index=self.replica.index + 1))
            case pygame.K_UP | pygame.K_PLUS | pygame.K_EQUALS | pygame.K_KP_PLUS:
                self.speed = min(2 * self.speed, _FASTEST)
            case pygame.K_DOWN | pygame.K_MINUS | pygame.K_KP_MINUS:
                self.speed = max(self.speed / 2, _SLOWEST)
            case pygame.K_ESCAPE | pygame.K_q:
                self.open = False

    def _draw_scene(self, scene: pygame.Surface) -> None:
        state = self.frame["state"]
        graph = self.frame.get("graph")
        if graph and graph.nodes > MOST_LINKED:
            _squares(scene, np.where(self._pixels < 0, len(COLOURS), state[self._pixels]))
        elif graph:
            for ends in self._places[graph.edges].tolist():
                pygame.draw.aaline(scene, "grey75", *ends)
            _people(scene, self._places, self._radii, state)
        elif "position" in self.frame:
            self._draw_agents(scene)
        else:
            _squares(scene, state[::-1])
        pygame.draw.rect(scene, "grey30", scene.get_rect(), width=1)

    def _draw_agents(self, scene: pygame.Surface) -> None:
        frame, state, scale = self.frame, self.frame["state"], _SIDE / self.frame["side"]

        def pixels(places: np.ndarray) -> np.ndarray:
            return places * (scale, -scale) + (0, _SIDE)

        radius = frame["diameter"] * scale / 2 if "diameter" in frame else 4
        if "tail" in frame:
            tails = frame["tail"].reshape(-1, 2)
            _discs(scene, pixels(tails[~np.isnan(tails[:, 0])]), radius, HALO)
        if "reach" in frame:
            reach = min(frame["reach"] * scale, 2 * _SIDE)
            _discs(scene, pixels(frame["position"][state == 1]), reach, HALO)
        _people(scene, pixels(frame["position"]), radius, state)

    def _draw_panel(self) -> None:
        replica, now = self.replica, self.step * self.replica.step_length
        doing = "paused" if self.paused else "at t_max" if self.step == self._last else "running"
        changes = active_changes(self.frame.get("changes", ()), now - 10 * replica.step_length, now)
        before = (
            replica.model.name,
            f"seed {replica.identity.seed}, replica {replica.index}",
            f"t = {now:.5g} {replica.model.time_unit}",
            f"{doing}, speed ×{self.speed:g}",
            ", ".join(changes),
        )
        lines = [*((t, None) for t in before), *self.tally(), *((t, None) for t in ("", *_KEYS))]
        for row, (text, colour) in enumerate(lines):
            x, y = _SIDE + 2 * _MARGIN, _MARGIN + row * _LINE
            if colour:
                pygame.draw.circle(self.screen, colour, (x + 7, y + 8), 7)
                x += 22
            self.screen.blit(self._font.render(text, True, "grey10"), (x, y))


def _squares(scene: pygame.Surface, codes: np.ndarray) -> None:
    """Fill the scene with rows of states. The code after the last state is blank."""
    palette = np.array([pygame.Color(colour)[:3] for colour in (*COLOURS, "white")], np.uint8)
    every = max(1, len(codes) // _SIDE)
    squares = pygame.surfarray.make_surface(palette[codes[::every, ::every].T])
    scene.blit(pygame.transform.scale(squares, scene.get_size()), (0, 0))


def _people(
    scene: pygame.Surface, centres: np.ndarray, radii: float | np.ndarray, state: np.ndarray
) -> None:
    each = np.broadcast_to(radii, len(state))
    for code, colour in enumerate(COLOURS):
        _discs(scene, centres[state == code], each[state == code], colour)


def _discs(
    scene: pygame.Surface, centres: np.ndarray, radii: float | np.ndarray, colour: str
) -> None:
    paint, each = pygame.Color(colour), np.broadcast_to(np.maximum(radii, 1), len(centres))
    for centre, radius in zip(centres.tolist(), each.tolist(), strict=True):
        pygame.draw.circle(scene, paint, centre, radius)
