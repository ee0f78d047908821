"""The start, bounds, options and objective of a user, checked and made flat."""
