"""`estimate`, the choice of method and the result. The methods are in the packages below."""
