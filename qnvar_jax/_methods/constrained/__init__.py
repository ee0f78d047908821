"""The descent under constraints."""
