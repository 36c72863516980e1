"""From a file or a frame to a `Source` of cells."""
