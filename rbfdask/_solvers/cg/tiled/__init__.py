"""CG over tiles: where its vectors are kept, and the tasks that update them."""
