"""Categories as rows: the models, and the audited writes that change them."""
