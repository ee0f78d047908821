"""Sequential quadratic programming (SQP) with a line search, after Han (1977) and Powell (1978), as in SLSQP.

It has an l1 merit function, a damped BFGS update of the Lagrangian's Hessian, second-order corrections and a
restoration phase. Its Jacobian comes from differences along conjugate directions that keep to the linear constraints.
It differs from SLSQP in measuring its noise, and in verifying its answer by kicks, not by a small KKT residual.
"""
