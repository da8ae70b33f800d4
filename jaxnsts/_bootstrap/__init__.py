"""The bootstrap driver, multipliers, walks, windows and long-run variances."""
