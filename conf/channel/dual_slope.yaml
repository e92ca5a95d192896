name: dual_slope
