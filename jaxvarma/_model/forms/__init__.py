"""Parameterisations. Each is a `Form`, which maps its own free numbers to the reduced form."""
