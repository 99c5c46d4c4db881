"""How a pass over the cells is computed: on any backend, in tiles, or compiled."""
