"""Reading tables and images, and writing grids, for the command line."""
