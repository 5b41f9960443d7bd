"""How code runs: compiled stages, control flow, hardware choices and pytrees."""
