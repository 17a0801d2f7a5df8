// Preference and generalism, (0, 1) × (0.003, 1.003), graded towards small generalism, where predation is sharp.
Point(1) = {0, 0.003, 0};
Point(2) = {1, 0.003, 0};
Point(3) = {1, 1.003, 0};
Point(4) = {0, 1.003, 0};
For side In {1:4}
  Line(side) = {side, side % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Surface("traits") = {1};
Field[1] = MathEval;
Field[1].F = "0.006 + 0.15*y";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
