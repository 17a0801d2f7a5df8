"""A host flips between two defences, each time that its parasites have adapted to the one in use."""

import sys
from pathlib import Path

from pdmp_fem import load, plot

keys = {"run.seed": 1, "run.paths": 4 if "--quick" in sys.argv else 200, "run.events": 1}
result = load(Path(__file__).parent / "studies/defence.toml", keys).run()
plot(result, "fields_defence.png", series=["u", "flipped", "damage"], select={"path": 0})
print(f"The host flips {float(result.jumps.mean()):.1f} times on a path")
