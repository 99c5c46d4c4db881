"""Read what users ask for into a problem and a plan."""
