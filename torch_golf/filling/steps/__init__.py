"""The steps of a fill, in the order in which `pipeline` takes them."""
