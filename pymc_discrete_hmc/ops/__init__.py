"""Our own PyTensor Ops."""
