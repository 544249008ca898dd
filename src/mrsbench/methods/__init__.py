"""One folder a paper. The core finds a model by its `kind`, and never imports from here."""
