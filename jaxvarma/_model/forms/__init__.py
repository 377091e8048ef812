"""Forms of model. Each maps its own free numbers to a plain VARMA."""
