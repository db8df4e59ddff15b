"""P-means, and the centres of clusters that they give."""
