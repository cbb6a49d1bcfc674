"""WebShop (Yao et al., 2022) in process: find and buy the product that an instruction describes."""
