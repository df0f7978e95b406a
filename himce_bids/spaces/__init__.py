"""Where values lie: voxels, vertices and columns, with their distances and neighbours. No paths."""
