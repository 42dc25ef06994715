"""Pictures of fields on a mesh, with Matplotlib."""
