"""One folder a network, the layers that they share, and the back ends that run them."""
