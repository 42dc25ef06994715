"""The optimisers. They see only the interfaces of a solution map, a misfit and a space."""
