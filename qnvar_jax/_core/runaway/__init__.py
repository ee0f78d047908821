"""Recognising a valley that runs to infinity, from outside the method.

Along such a valley some variables grow by orders, while the gain in f for each doubling shrinks. A lookout keeps a
milestone at each doubling of the best point, and acts on three occasions:

- After a few such doublings it restarts the method on the far side. Many valleys come back from infinity with their
  signs turned, as ``a exp(-b t) + c`` does when b passes through 0. If that leads no lower, it comes home.
- If the doublings then go on for long, or gain nothing, the run has diverged.
- If the method ends where variables have grown far, a few more points test whether f is level out there.
"""
