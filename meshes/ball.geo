// The unit ball, with curved cells.
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Physical Volume("traits") = {1};
Mesh.MeshSizeMax = 0.25;
Mesh.ElementOrder = 2;
