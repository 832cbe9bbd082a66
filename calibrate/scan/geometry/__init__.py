"""What every stage works with: vectors, neighbours, graphs and fitted cylinders."""
