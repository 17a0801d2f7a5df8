// The unit disc, with curved cells.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Physical Surface("traits") = {1};
Mesh.MeshSizeMax = 0.12;
Mesh.ElementOrder = 2;
