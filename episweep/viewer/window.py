"""The live window: one replica after another, drawn with Pygame as it runs."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from episweep.analysis.plots.panels import lattices
from episweep.analysis.plots.panels.nodes import MOST_LINKED, node_pixels, node_places, node_radii
from episweep.analysis.plots.panels.states import HALO, colours_of, commonest, labels_of
from episweep.analysis.plots.text import shortened
from episweep.errors import EpisweepError
from episweep.kernels.interface.parameters import point_label
from episweep.viewer.replay import Replica, active_changes, infectious_codes

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame

_SIDE, _PANEL, _MARGIN, _LINE = 640, 270, 16, 26  # pixels
_FRAMES_A_SECOND = 30
_SLOWEST, _FASTEST = 1 / 32, 64  # steps a frame
_BLANK = -1  # the code of a pixel that shows nobody
_MOST_TALLIED = 11  # states
_LONGEST_LABEL = 18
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
        self.replica, self._due = replica, 0.0
        self.clock: Any = 0
        """The step shown, or in continuous time, the time."""
        [self._last] = replica.clocks_at([replica.identity.t_max])
        self._colours = colours_of(replica.model.states)
        self._frame_at = replica.frame_source()
        self.frame = self._frame_at(0)
        self._history = np.full((_SIDE // 2, _SIDE), _BLANK)
        """A chain's latest frames, newest first."""
        self._remember()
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
            self._move_on()
        self.screen.fill("white")
        self._draw_scene(self.screen.subsurface(_MARGIN, _MARGIN, _SIDE, _SIDE))
        self._draw_panel()
        pygame.display.flip()

    def _move_on(self) -> None:
        has_steps = self.replica.step_length is not None
        pace = self.speed * (1 if has_steps else self.replica.tick)
        self._due = min(self._due + pace, self._last)
        if (clock := int(self._due) if has_steps else self._due) > self.clock:
            self.clock = clock
            self.frame = self._frame_at(self.clock)
            self._remember()

    def _remember(self) -> None:
        if self.frame.get("lattice") == "chain":
            state = self.frame["state"]
            self._history = np.roll(self._history, 1, axis=0)
            self._history[0] = state[np.arange(_SIDE) * len(state) // _SIDE]

    def tally(self) -> list[tuple[str, str | None]]:
        """The running counts, each with its colour if it has one."""
        states = self.replica.model.states
        counts = dict(zip(self.replica.model.curves, self.frame["counts"].tolist(), strict=True))
        counted = [
            (shortened(label, _LONGEST_LABEL), counts[curve], colour)
            for curve, label, colour in zip(states, labels_of(states), self._colours, strict=True)
            if curve in counts
        ]
        named = commonest([count for _, count, _ in counted], _MOST_TALLIED)
        lines: list[tuple[str, str | None]] = [
            (f"{label}: {count:,.12g}", colour)
            for label, count, colour in (counted[place] for place in named)
        ]
        if len(named) < len(counted):
            lines.append((f"and {len(counted) - len(named)} rarer states", None))
        if "C" in counts:
            lines.append((f"infections so far: {counts['C']:,.12g}", None))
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
        state, graph, kind = self.frame["state"], self.frame.get("graph"), self.frame.get("lattice")
        if graph and graph.nodes > MOST_LINKED:
            _squares(scene, _codes_at(self._pixels, state), self._colours)
        elif graph:
            for ends in self._places[graph.edges].tolist():
                pygame.draw.aaline(scene, "grey75", *ends)
            _people(scene, self._places, self._radii, state, self._colours)
        elif "position" in self.frame:
            self._draw_agents(scene)
        elif kind in lattices.UNSQUARE:
            codes = _codes_at(lattices.site_pixels(kind, len(state), _SIDE), state)[::-1]
            area = pygame.Rect(0, 0, *codes.shape[::-1])
            area.center = scene.get_rect().center
            _squares(scene.subsurface(area), codes, self._colours)
        elif kind == "chain":
            _squares(scene, self._history, self._colours)
        else:
            layer = lattices.central_slice(state)[0] if kind == "cubic" else state
            _squares(scene, layer[::-1], self._colours)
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
            infectious = infectious_codes(self.replica.model)
            _discs(scene, pixels(frame["position"][np.isin(state, infectious)]), reach, HALO)
        _people(scene, pixels(frame["position"]), radius, state, self._colours)

    def _draw_panel(self) -> None:
        replica, now = self.replica, self.clock * (self.replica.step_length or 1)
        doing = "paused" if self.paused else "at t_max" if self.clock == self._last else "running"
        changes = active_changes(self.frame.get("changes", ()), now - 10 * replica.tick, now)
        before = [
            replica.model.name,
            f"seed {replica.identity.seed}, replica {replica.index}",
            f"t = {now:.5g} {replica.model.time_unit}",
            f"{doing}, speed ×{self.speed:g}",
            ", ".join(changes),
        ]
        if self.frame.get("lattice") == "cubic":
            before.insert(1, lattices.central_slice(self.frame["state"])[1])
        lines = [*((t, None) for t in before), *self.tally(), *((t, None) for t in ("", *_KEYS))]
        for row, (text, colour) in enumerate(lines):
            x, y = _SIDE + 2 * _MARGIN, _MARGIN + row * _LINE
            if colour:
                pygame.draw.circle(self.screen, colour, (x + 7, y + 8), 7)
                x += 22
            self.screen.blit(self._font.render(text, True, "grey10"), (x, y))


def _codes_at(pixels: np.ndarray, state: np.ndarray) -> np.ndarray:
    """`pixels` holds the numbers of sites or nodes, and -1 for none."""
    return np.where(pixels < 0, _BLANK, state.ravel()[pixels].astype(int))


def _squares(scene: pygame.Surface, codes: np.ndarray, colours: list[str]) -> None:
    """Fill the scene with rows of states."""
    palette = np.array([pygame.Color(colour)[:3] for colour in (*colours, "white")], np.uint8)
    every = max(1, len(codes) // _SIDE)
    squares = pygame.surfarray.make_surface(palette[codes[::every, ::every].T])
    scene.blit(pygame.transform.scale(squares, scene.get_size()), (0, 0))


def _people(
    scene: pygame.Surface,
    centres: np.ndarray,
    radii: float | np.ndarray,
    state: np.ndarray,
    colours: list[str],
) -> None:
    each = np.broadcast_to(radii, len(state))
    for code, colour in enumerate(colours):
        _discs(scene, centres[state == code], each[state == code], colour)


def _discs(
    scene: pygame.Surface, centres: np.ndarray, radii: float | np.ndarray, colour: str
) -> None:
    paint, each = pygame.Color(colour), np.broadcast_to(np.maximum(radii, 1), len(centres))
    for centre, radius in zip(centres.tolist(), each.tolist(), strict=True):
        pygame.draw.circle(scene, paint, centre, radius)
