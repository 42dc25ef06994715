"""Powers of a pair of matrices that the user gives, with no mesh behind them."""
