"""One module a file format. Each returns a `RawMesh`."""
