"""From a point cloud to cylinders and needles, and back by a virtual scanner."""
