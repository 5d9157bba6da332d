"""What the cells of each field mean, and whether their values bear out their column's name."""
