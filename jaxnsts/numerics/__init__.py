"""Internal: losses, solvers, multipliers, window rules, smoothers and sharding."""
