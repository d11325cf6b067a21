"""B-splines on uniform knots, and filters along one axis."""
