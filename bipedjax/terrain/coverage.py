"""Which ground a scan saw. Empty ground is unseen if the points around it make chance unlikely."""

import numpy as np
from scipy import ndimage, sparse, spatial
from scipy.sparse import csgraph

from bipedjax.terrain.gridding import eighth_neighbour, grid_nodes, point_spacing
from bipedjax.terrain.map import FOOT_SCALE

SMALLEST_DISC = 0.1  # m, radius
NARROWEST_GAP = 0.06  # m; a sole is wider, so it cannot drop into less
# The least (width, area) of a gap, in the local spacing and its square. Among points scattered at
# random, chance makes under one such gap for each 100,000.
_GAPS = (2.0, 90.0), (2.5, 50.0), (3.0, 32.0), (3.7, 22.0), (4.6, 0.0)
_SLIT = 1.6, 21.0, 2.5  # the same for a straight one: least width and length, most spread aside
_SPACING = 1.37  # over the median radius of the empty circles, for a lattice or a random scatter
# In spacings: the length and width of a box, and the depth past which a pocket may have this area.
_BOX, _POCKET, _ANGLES = (12.0, 2.0), (1.0, 9.0), 36
_AROUND = 48  # nearest points that set the local density
_MOST_POINTS = 200_000  # past which one in each cell stands for the rest


def covered(points: np.ndarray, extent: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The nodes of a grid that lie in no hole, be it round or long and narrow.

    The density around a hole is never taken to be above the whole scan's usual one.
    """
    places, nodes = points[:, :2], grid_nodes(extent, shape)
    cell = extent / (np.array(shape[::-1]) - 1)
    if len(places) > _MOST_POINTS:
        places = places[np.unique(np.rint(places / cell) @ [1, 1j], return_index=True)[1]]
    tree = spatial.KDTree(places)
    radius = max(1.25 * float(np.quantile(eighth_neighbour(places), 0.75)), SMALLEST_DISC)
    holes = _in_discs(tree, nodes, cell, radius) | _in_gaps(tree, nodes, 2 * radius)
    if holes.any() and 1.5 * cell.max() <= (spacing := point_spacing(places)) <= FOOT_SCALE:
        holes = _straightened(holes, cell, spacing)
    return ~holes


def densely_surveyed(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Whether each of the (..., 2) places has six points within a sole's length."""
    return np.asarray(spatial.KDTree(points[:, :2]).query(places, 6)[0])[..., -1] <= 0.25


def _straightened(holes: np.ndarray, cell: np.ndarray, spacing: float) -> np.ndarray:
    """Without the small pockets beside a long, narrow hole, where a box laid along it does not fit.

    A hole reaches to the nearest points, and chance leaves such pockets between them.
    """

    def distance(to: np.ndarray) -> np.ndarray:
        found = ndimage.distance_transform_edt(~to, cell[::-1]) if to.any() else np.inf
        return np.broadcast_to(np.asarray(found), to.shape) / spacing

    deep = distance(~holes) > _BOX[0] / 3
    wide = holes & (distance(deep) <= _BOX[0] / 2)
    reach = np.ceil(_BOX[0] / 2 * spacing / cell).astype(int) + 1
    around = (grid_nodes(2 * reach * cell, tuple(2 * reach[::-1] + 1)) - reach * cell) @ [1, 1j]
    boxes, fits, room = [], [], np.zeros(holes.shape, np.float32)
    for angle in np.arange(_ANGLES) * np.pi / _ANGLES:
        turned = around * np.exp(1j * angle) * 2 / spacing
        boxes.append((np.abs(np.real(turned)) <= _BOX[0]) & (np.abs(np.imag(turned)) <= _BOX[1]))
        fitting = ndimage.binary_erosion(holes, boxes[-1], mask=holes & ~wide)
        fits.append(holes & ~wide & np.asarray(fitting, bool))
    best = np.zeros(holes.shape, int)
    for index, fit in enumerate(fits):
        own = ndimage.uniform_filter(fit.astype(np.float32), (reach[::-1] | 1).tolist())
        best[own > room], room = index, np.maximum(own, room)
    body = np.zeros_like(holes)
    for index, (box, fit) in enumerate(zip(boxes, fits, strict=True)):
        body |= ndimage.binary_dilation(fit & (best == index), box, mask=holes & ~body)
    parts = np.asarray(ndimage.label(holes & (distance(body) > _POCKET[0]))[0])  # pyright: ignore
    large = np.bincount(parts.ravel()) * cell.prod() / spacing**2 > _POCKET[1]
    return body | wide | (holes & (distance((parts > 0) & large[parts]) <= 2 * _POCKET[0]))


def _in_discs(
    tree: spatial.KDTree, nodes: np.ndarray, cell: np.ndarray, least: float
) -> np.ndarray:
    """In an empty disc that would hold over 12 points. These also close the ground past the rim."""
    distance, nearest = map(np.asarray, tree.query(nodes))
    radii, far = np.full(distance.shape, least), distance > least
    if far.any():
        eighth = np.asarray(tree.query(tree.data, min(9, tree.n))[0])[:, -1]
        radii[far] = np.maximum(1.25 * _local_median(tree, eighth, nearest[far]), least)
    if not (centres := distance > radii).any():
        return centres
    away, centre = ndimage.distance_transform_edt(~centres, cell[::-1], return_indices=True)  # pyright: ignore
    return away < radii[tuple(centre)]


def _in_gaps(tree: spatial.KDTree, nodes: np.ndarray, widest: float) -> np.ndarray:
    """In a chain of Delaunay triangles through which an empty disc can roll far.

    Triangles whose circles have a radius over `widest` count, but are left for `_in_discs` to mark.
    """
    # The jitter spares Qhull a lattice's ties.
    mesh = spatial.Delaunay(tree.data + np.random.default_rng(0).normal(0, 1e-5, tree.data.shape))
    corners = mesh.points[mesh.simplices] @ np.array([1, 1j])
    a, b = (corners[:, 1:] - corners[:, :1]).T
    areas = np.imag(a.conj() * b) / 2
    to_centre = (abs(a) ** 2 * b - abs(b) ** 2 * a) / (4j * areas)
    radii, centres = abs(to_centre), corners[:, 0] + to_centre
    sides = abs(np.roll(corners, 1, 1) - np.roll(corners, 2, 1))  # each faces its corner
    centres = np.column_stack([np.real(centres), np.imag(centres)])
    to_edge = np.minimum(centres, nodes[-1, -1] - centres).min(1)
    # A circle that leaves the map may be empty for that reason, so it is no evidence.
    inside, evidence = to_edge >= 0, np.where(to_edge >= radii, abs(areas), 0)
    spacing = np.full(len(radii), _SPACING * np.median(radii))
    large = np.flatnonzero(inside & (2 * radii > np.maximum(_SLIT[0] * spacing, NARROWEST_GAP)))
    if not len(large):
        return np.zeros(nodes.shape[:2], bool)
    own = ndimage.median(np.repeat(radii, 3), mesh.simplices.ravel(), np.arange(tree.n))
    local = _SPACING * _local_median(tree, np.asarray(own), mesh.simplices[large]).max(1)
    spacing[large] = np.maximum(spacing[large], local)

    def chained(width: float) -> tuple[np.ndarray, np.ndarray]:
        least = np.maximum(width * spacing, NARROWEST_GAP)
        fits = inside & (2 * radii > least)
        passes = (sides > least[:, None]) & (mesh.neighbors >= 0) & fits[mesh.neighbors]
        triangle, side = np.nonzero(passes & fits[:, None])
        links = np.ones(len(side)), (triangle, mesh.neighbors[triangle, side])
        graph = sparse.csr_array(links, (len(radii),) * 2)
        return fits, csgraph.connected_components(graph, False)[1]

    fits, chains = chained(_SLIT[0])
    unseen = fits & _along_slits(chains, centres @ np.array([1, 1j]), evidence, spacing)
    for width, area in _GAPS:
        fits, chains = chained(width)
        unseen |= fits & (np.bincount(chains, evidence / spacing**2)[chains] > area)
    marked = unseen & (radii <= np.maximum(widest, _GAPS[-1][0] * spacing))
    return _in_triangles(corners[marked], nodes)


def _along_slits(
    chains: np.ndarray, centres: np.ndarray, areas: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """The triangles on the axis of a long, straight chain, and not the pockets beside it."""

    def mean(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(chains, areas * np.real(values)) + 1j * np.bincount(
            chains, areas * np.imag(values)
        )
        return (sums / (np.bincount(chains, areas) + 1e-12))[chains]

    away = centres - mean(centres)
    moment = mean(away**2)
    aside = np.imag(away * np.exp(-0.5j * np.angle(moment)))
    long = np.sqrt(12 * abs(moment)) > _SLIT[1] * spacing
    return long & (abs(mean(aside**2)) < (_SLIT[2] * spacing) ** 2) & (abs(aside) < spacing)


def _local_median(tree: spatial.KDTree, values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Of the points' `values`, around each of the points in `index`."""
    wanted, back = np.unique(index, return_inverse=True)
    around = tree.query(tree.data[wanted], min(_AROUND, tree.n))[1]
    return np.median(values[around], 1)[back].reshape(index.shape)


def _in_triangles(corners: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The nodes within any of the (n, 3) triangles, which run anticlockwise in complex numbers."""
    places, found = nodes @ np.array([1, 1j]), np.zeros(nodes.shape[:2], bool)
    for triangle in corners:
        box = tuple(
            slice(*np.searchsorted(axis, [part.min(), part.max()]))
            for axis, part in ((nodes[:, 0, 1], triangle.imag), (nodes[0, :, 0], triangle.real))
        )
        sides = np.roll(triangle, -1) - triangle
        found[box] |= (np.imag(sides.conj() * (places[box][..., None] - triangle)) >= 0).all(-1)
    return found
