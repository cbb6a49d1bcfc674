"""Tables, figures and the credit viewer, made from run folders alone."""
