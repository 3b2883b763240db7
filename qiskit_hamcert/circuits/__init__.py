"""Plans as dynamic circuits, counts as rejections, and the limits of IBM hardware."""
