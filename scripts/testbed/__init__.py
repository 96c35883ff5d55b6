"""Plants and independent simulations, which the result scripts and the tests share."""
