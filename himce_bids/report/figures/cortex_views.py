"""Lit pictures of a hemisphere's mesh, in which every pixel knows its vertex."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...runtime.arrays import Array
from ...spaces.mesh import triangle_sides

# Along a picture's longer side.
PIXELS = 230
# One round of smoothing for every so many vertices opens the sulci, and keeps the lobes' shape.
VERTICES_PER_ROUND = 400
# Bounds the time for a coarse or stretched mesh.
MOST_POINTS = 1_500_000


@dataclass(frozen=True)
class Cortex:
    """`number` holds each vertex's location, or -1 where the maps have none."""

    coords: Array
    faces: Array
    number: Array

    def _inflated(self) -> tuple[Array, Array, Array]:
        """Smoothed coordinates, their outward normals, and which vertices lay in sulci."""
        count, sides = len(self.coords), triangle_sides(self.faces)
        links = sparse.coo_array((np.ones(len(sides)), tuple(sides.T)), (count, count))
        links = (links + links.T + sparse.eye_array(count)).tocsr()
        coords, weights = self.coords.astype(float), links.sum(1)[:, None]
        for _ in range(count // VERTICES_PER_ROUND):
            coords = links @ coords / weights
        first, second, third = coords[self.faces].transpose(1, 0, 2)
        areas = np.cross(second - first, third - first)
        normals = np.transpose([np.bincount(self.faces.ravel(), np.repeat(axis, 3), count) for axis in areas.T])
        normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
        normals = normals * (np.sign(np.vdot(normals, coords - coords.mean(0))) or 1)
        heights = np.sum((self.coords - coords) * normals, axis=1)
        return coords, normals, heights < np.quantile(heights, 0.45)

    def _render(self, screen: Array, light: Array) -> tuple[Array, Array]:
        """The front vertex and the light at each pixel. `screen` holds each vertex's column, row and nearness.

        Triangles are sampled more finely than the pixels, and the nearest sample wins.
        """
        corners = screen[self.faces].astype(np.float32)
        longest = np.quantile(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), 0.99)
        steps = int(np.clip(1.2 * longest, 2, max(np.sqrt(2 * MOST_POINTS / len(corners)), 2)))
        grid = np.argwhere(np.tri(steps + 1)[::-1])
        mix = (np.c_[grid, steps - grid.sum(1)] / steps).astype(np.float32)
        column, row, nearness = (corners[:, :, axis] @ mix.T for axis in range(3))
        width, height = screen[:, :2].max(0).astype(int) + 2
        pixel = (row + 0.5).astype(int) * width + (column + 0.5).astype(int)
        front = np.full(height * width, -1)
        np.maximum.at(front, pixel.ravel(), ((100 * nearness).astype(int).ravel() << 32) + np.arange(pixel.size))
        face, sample = np.divmod((front & (2**32 - 1)) * (front >= 0), len(mix))
        index = np.where(front >= 0, self.number[self.faces[face, mix.argmax(1)[sample]]], -1)
        shade = np.where(front >= 0, np.sum(light[self.faces[face]] * mix[sample], axis=1), np.nan)
        return index.reshape(height, width), shade.reshape(height, width)

    def views(self, side: str | None) -> list[tuple[str, Array, tuple[str, str], Array]]:
        """From four sides: the title, each pixel's location, the directions at the left and right, and the shade."""
        coords, normals, sulci = self._inflated()
        coords = (coords - coords.mean(0)) * (PIXELS / np.ptp(coords, axis=0).max())
        outward, name = (1 if side == "R" else -1), {"L": "Left ", "R": "Right "}.get(side or "", "")
        views = []
        for title, axis, sign in (
            ("lateral", 0, outward),
            ("medial", 0, -outward),
            ("dorsal", 2, 1),
            ("ventral", 2, -1),
        ):
            forwards = sign if axis == 0 else 1
            down = -coords[:, 2] if axis == 0 else sign * coords[:, 0]
            screen = np.c_[forwards * coords[:, 1], down, sign * coords[:, axis]]
            light = (0.45 + 0.5 * abs(normals[:, axis])) * np.where(sulci, 0.82, 1)
            index, shade = self._render(screen - screen.min(0), light)
            views.append((name + title, index, ("P", "A") if forwards > 0 else ("A", "P"), shade))
        return views
