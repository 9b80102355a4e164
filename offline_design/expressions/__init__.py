"""Numbers, functions of z and matrices of them, as users write them. No text is ever run as code."""
