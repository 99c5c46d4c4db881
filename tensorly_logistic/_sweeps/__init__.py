"""How a pass over the cells is computed: generically, in tiles, or compiled."""
