"""What a filter and its session are, and the shield that runs and monitors them."""
