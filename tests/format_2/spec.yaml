notebook: coverage_radius_mass
grid:
  mass: [1e1]
fixed:
  radius: 0.2
timeout: 600
