"""The compiled loop: its lanes and schemes, and how it is compiled, cached and called."""
