"""The items of $TABLE: the variables of the code, predictions and residuals."""
