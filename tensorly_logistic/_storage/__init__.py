"""Models are stored by one schema, in files and in pickles, and older ones are migrated to it."""
