"""A model on a grid: the nodes, the masks and the writing."""
