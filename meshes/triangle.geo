// Two efforts that share one budget: a, b ≥ 0 and a + b ≤ 1.
Point(1) = {0, 0, 0, 0.05};
Point(2) = {1, 0, 0, 0.03};
Point(3) = {0, 1, 0, 0.03};
For side In {1:3}
  Line(side) = {side, side % 3 + 1};
EndFor
Curve Loop(1) = {1:3};
Plane Surface(1) = {1};
Physical Surface("traits") = {1};
