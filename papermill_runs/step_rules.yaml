# Does either of the paper's step rules win?
notebook: step_rules
grid:
  step_rule: [armijo, count]
  tol: [1e-1, 1e-3, 1e-5]
