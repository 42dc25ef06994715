"""The public `Domain`: a DOLFINx mesh with its physical groups."""

from collections.abc import Mapping, Sequence

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from fracopt.base.errors import InputError
from fracopt.base.front import behind
from fracopt.mesh.crs import crs_argument, require_projected
from fracopt.mesh.flat import lagrange_degree
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.tags import groups_from_tags
from fracopt.mesh.periodic.seams import check_periodic, with_seams
from fracopt.mesh.polynomials import HIGHEST_DEGREE
from fracopt.mesh.refinement.uniform import Refinement


class Domain:
    """A DOLFINx mesh with physical groups, for regions that are given by name or number.

    Args:
        mesh: The mesh; or all that `dolfinx.io.gmsh` has read, with its tags and names.
        cell_tags: DOLFINx tags of cells.
        facet_tags: DOLFINx tags of facets.
        names: What each name stands for: a dimension and a number, as in Gmsh's `physical_groups`,
            or a number alone.
        crs: The EPSG code of the projected system that the mesh is in. Longitudes and latitudes in
            files, and files that declare another system, are then projected to it.
        periodic: Axes, such as `["x", "y"]`, along which the opposite sides of the mesh's box are
            joined. Their nodes must match.

    Attributes:
        mesh: The DOLFINx mesh.
        crs: Its coordinate system, such as "EPSG:32633", or None if that is not known.
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        names: Mapping[str, int | tuple[int, int]] | None = None,
        *,
        crs: str | int | None = None,
        periodic: Sequence[str] = (),
    ) -> None:
        if (system := crs_argument(crs)) == "auto":
            raise InputError(
                'Domain does not move a mesh, so crs cannot be "auto". Give the EPSG code of its '
                "coordinates, or project a file with read_mesh."
            )
        tags = [cell_tags, facet_tags, None, None]
        if isinstance(mesh, tuple) and mesh and isinstance(mesh[0], dolfinx.mesh.Mesh):
            names = {**getattr(mesh, "physical_groups", {}), **(names or {})}
            read = [*mesh[1:5], None, None, None, None]
            mesh, tags = mesh[0], [r if t is None else t for t, r in zip(tags, read, strict=False)]
        if isinstance(mesh, GroupedMesh):
            self._grouped = mesh
        elif isinstance(mesh, dolfinx.mesh.Mesh):
            self._grouped = GroupedMesh(mesh)
            self._grouped.groups = groups_from_tags(self._grouped, tags, names or {})
        else:
            raise InputError(f"Expected a DOLFINx mesh or a Domain, not {type(mesh).__name__}.")
        self._grouped = with_seams(self._grouped, check_periodic("periodic", periodic))
        if system is not None:
            self._grouped.crs = require_projected(system)
        self.mesh, self.crs = self._grouped.mesh, self._grouped.crs

    def refined(self) -> Domain:
        """Return the domain with every edge halved. The groups carry over."""
        return Domain(Refinement(self._grouped.up_to_date()).fine)

    def __behind__(self) -> GroupedMesh:
        return self._grouped


def grouped_mesh(given: Mesh | Domain | dolfinx.fem.FunctionSpace) -> GroupedMesh:
    """Return what is behind a user's mesh or domain, of degree 1, or behind a space."""
    if isinstance(given, dolfinx.fem.FunctionSpace):
        return _in_space(given)
    return behind(given if isinstance(given, Domain) else Domain(given)).up_to_date().of_degree(1)


def _in_space(space: dolfinx.fem.FunctionSpace) -> GroupedMesh:
    degree = 0 if len(space.component()) else lagrange_degree(space)
    domain = grouped_mesh(space.mesh).of_degree(degree or 1)
    is_usual = degree and space.dofmap.index_map.size_global == domain.nodes.global_count
    if is_usual:
        given, usual = space.element.basix_element.points, domain.cells.element.points
        is_usual = given.shape == usual.shape and np.allclose(given, usual)
    if not is_usual:
        raise InputError(
            'A space that stands for the mesh must be functionspace(mesh, ("Lagrange", degree)), '
            f"with a degree from 1 to {HIGHEST_DEGREE}: scalar, continuous, no subspace, and with "
            "DOLFINx's usual nodes."
        )
    return domain.in_space(space)
