"""The response surface, which takes over from the descent once random noise swamps its steps.

It is local polynomial regression in a trust region, as in the response surface method of Box and Wilson (1951). The
descent's model agrees with a few recent values; this one is fitted to all of them, and so keeps gaining.
"""
