"""How often beads are paired wrongly or not at all between two colours, on random sets of points.

python benchmarks/colour_pairing.py [TRIALS]
"""

import collections
import sys
import time

import numpy as np

from diffpsf.fitting._registration import BeadPositions, register

RESOLUTION, NOISE = 0.45, 0.015  # µm
CAMERAS = ("usual", "shifted", "square", "any angle", "half missing", "unrelated", "grid")
OUTCOMES = ("right", "none", "doubted", "wrong")


def scattered(rng, count, size):
    """Return (y, x) in µm from the centre, at least 1.5 µm apart."""
    points = rng.uniform(-size / 2, size / 2, (3 * count + 9, 2))
    crowded = np.tril(np.linalg.norm(points[:, None] - points, axis=-1) < 1.5, -1).any(1)
    return points[~crowded][:count]


def random_map(rng, camera, size):
    """Return the linear part and the shift of a map between two colours."""
    linear = np.eye(2) + rng.normal(0, 0.001, (2, 2))
    if camera == "usual":
        return linear, rng.normal(0, 0.15, 2)
    if camera != "shifted":
        angle = rng.integers(4) * np.pi / 2 + rng.normal(0, 0.01)
        scale = rng.normal(1, 0.01)
        if camera in ("any angle", "half missing"):
            angle, scale = rng.uniform(0, 2 * np.pi), 1.25 ** rng.uniform(-1, 1)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        linear = scale * turn * (rng.choice([-1, 1]), 1) @ linear
    return linear, rng.uniform(-0.3, 0.3, 2) * size


def measured(rng, places, size):
    positions = np.insert(places + size / 2, 0, 0, axis=1) + rng.normal(0, NOISE, (len(places), 3))
    covariance = np.array([NOISE**2 * np.eye(len(places))] * 3)
    centre = np.full(2, size / 2)
    return BeadPositions(positions, covariance, np.ones(len(places)), centre, RESOLUTION)


def trial(rng, camera, count):
    """Return "right", "none", "doubted" (wrong, with a note that gives the doubt) or "wrong"."""
    size = max(rng.uniform(15, 130), 5 * count**0.5)
    first, (linear, shift) = scattered(rng, count, size), random_map(rng, camera, size)
    if camera == "grid":
        side = int(np.ceil(count**0.5))
        first = (np.indices((side, side)).reshape(2, -1).T / side - 0.4) * size * 0.8
    second = scattered(rng, count, size) if camera == "unrelated" else first @ linear.T + shift
    if camera == "half missing":
        first, second = (p[rng.permutation(len(p))[: -(-len(p) // 2)]] for p in (first, second))
    found = register(measured(rng, first, size), measured(rng, rng.permutation(second), size))
    if not len(found.pairs):
        return "none"
    places = np.insert(found.places, 0, 0, axis=0)
    error = found.at(places)[:, 1:] - (places @ linear.T + shift - places)
    is_right = (abs(error) < 5 * found.errors_at(places)[:, 1:]).all()
    if is_right and camera != "unrelated":
        return "right"
    return "doubted" if found.note else "wrong"


if __name__ == "__main__":
    trials, rng = int(sys.argv[1]) if sys.argv[1:] else 50, np.random.default_rng(0)
    print("beads  right/none/doubted/wrong for: " + ", ".join(CAMERAS))
    for count in (1, 2, 3, 5, 10, 30, 300):
        repeats, start = trials if count < 100 else max(trials // 10, 1), time.process_time()
        rows = [collections.Counter(trial(rng, c, count) for _ in range(repeats)) for c in CAMERAS]
        cells = ("/".join(str(row[outcome]) for outcome in OUTCOMES).rjust(13) for row in rows)
        seconds = (time.process_time() - start) / repeats / len(CAMERAS)
        print(f"{count:5}", *cells, f"{seconds:6.2f} s each", flush=True)
