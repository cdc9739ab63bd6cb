"""Where the nodes of a graph lie in a picture, and how large they are."""

from functools import lru_cache

import numpy as np

MOST_LINKED = 500  # nodes; beyond that, links would only blacken the picture
_ROUNDS = 80


def node_places(edges: np.ndarray, nodes: int) -> np.ndarray:
    """For a small graph: x and y within the unit disc, spread by distance along the links."""
    return _by_distance(edges.astype(np.int64).tobytes(), nodes)


def node_radii(edges: np.ndarray, nodes: int) -> np.ndarray:
    """In the units of `node_places`. A node's area grows with its degree."""
    weights = _degrees(edges, nodes) + 1
    return np.minimum(0.3 * np.sqrt(weights / weights.sum()), 0.08)


def node_pixels(edges: np.ndarray, nodes: int) -> np.ndarray:
    """For a large graph: a square that holds a disc of its nodes, hubs innermost, and -1 around."""
    reach = int(np.sqrt(nodes / np.pi)) + 2
    squares = np.arange(-reach, reach + 1) ** 2
    distances = np.add.outer(squares, squares)
    pixels = np.full(distances.shape, -1)
    inner = distances.argsort(axis=None, kind="stable")[:nodes]
    pixels.flat[inner] = np.argsort(-_degrees(edges, nodes), kind="stable")
    return pixels


def _degrees(edges: np.ndarray, nodes: int) -> np.ndarray:
    return np.bincount(edges.ravel(), minlength=nodes)


def _sunflower(count: int) -> np.ndarray:
    rank = np.arange(count) + 0.5
    angle = rank * np.pi * (3 - np.sqrt(5))
    return np.sqrt(rank / count)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


@lru_cache(maxsize=4)
def _by_distance(edges: bytes, nodes: int) -> np.ndarray:
    """Stress majorisation: distances on the page approach those along the links."""
    from scipy import sparse
    from scipy.sparse import csgraph
    from scipy.spatial.distance import cdist

    a, b = np.frombuffer(edges, np.int64).reshape(-1, 2).T
    links = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(nodes, nodes))
    wanted = csgraph.shortest_path(links, directed=False, unweighted=True)
    wanted[np.isinf(wanted)] = wanted[np.isfinite(wanted)].max() + 1
    weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
    solver = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / nodes)
    places = _sunflower(nodes)
    for _ in range(_ROUNDS):
        pull = weights * wanted / np.maximum(cdist(places, places), 1e-9)
        places = solver @ (pull.sum(1)[:, None] * places - pull @ places)
    return places / (np.hypot(*places.T).max() or 1)
