"""From the kernels to the continuous gains, and the certificate that checks them."""
