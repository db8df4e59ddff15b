# When does it pay to aim? Coverage of the unit square, around the setting of Fig. 4a.
notebook: coverage_radius_mass
grid:
  radius: [0.1, 0.2, 0.3]
  mass: [10, 30]
fixed:
  mesh: 0.05
