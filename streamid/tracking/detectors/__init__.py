"""One small detector for each reason why samples may stop fitting the model. `order.py` lists them."""
