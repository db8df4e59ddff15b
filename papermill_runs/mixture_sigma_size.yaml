# How fast does the estimate of Fig. 2 approach the truth?
notebook: mixture_sigma_size
grid:
  sigma: [0.03, 0.1]
  size: [30, 300, 3000]
fixed:
  samples: 25
replicates: 8
