"""Any query as an entry: automatic models, and `Model.cache.filter()`."""
