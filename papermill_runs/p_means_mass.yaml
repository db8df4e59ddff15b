# The masses of Fig. 3, and some between them. Does half the sample size, 35, show the clusters best?
notebook: p_means_mass
grid:
  mass: [1, 5, 12, 18, 25, 35, 100]
