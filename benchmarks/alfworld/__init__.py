"""ALFWorld's native engine: its agreement with the stock engine, its experts and its speed."""
