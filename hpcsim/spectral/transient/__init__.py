"""One particle in a flow that starts or changes. Asking for the cost imports no scipy."""
