"""Work on PyTensor graphs: what is known of them, how to evaluate and how to split them."""
