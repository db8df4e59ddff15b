# What does a fixed barycentre cost? Fig. 1c has degree 4 and barycentre 0.7.
notebook: design_degree_barycentre
grid:
  degree: [2, 4]
  barycentre: [0.5, 0.7, 0.9]
