"""The search over whole numbers and stepped sizes, with the real variables solved for at each grid point."""
