"""The mathematics and the array plumbing that every other layer builds on."""
