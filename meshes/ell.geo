// The square (-1, 1)² less its upper right quarter: no predator can have both traits above 0.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -1, 0, 2, 2};
Rectangle(2) = {0, 0, 0, 1, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("traits") = {3};
Mesh.MeshSizeMax = 0.15;
