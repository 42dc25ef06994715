// A plate with a bolt hole, and an insert of a second material.
// gmsh -2 -bin -format msh41 bracket.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1, 0.15};
Disk(2) = {0.45, 0.5, 0, 0.15};
Rectangle(3) = {1.15, 0.2, 0, 0.55, 0.6, 0.1};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{4, 3}; Delete;}{}

insert() = Surface In BoundingBox{1.1, 0.1, -1, 1.8, 0.9, 1};
plate() = Surface{:};
plate() -= insert();
bolt() = Curve In BoundingBox{0.25, 0.3, -1, 0.65, 0.7, 1};
rim() = Abs(CombinedBoundary{Surface{:};});
rim() -= bolt();
Physical Surface("plate") = {plate()};
Physical Surface("insert") = {insert()};
Physical Curve("bolt") = {bolt()};
Physical Curve("rim") = {rim()};
Mesh.MeshSizeMax = 0.06;
