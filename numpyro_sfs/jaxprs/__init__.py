"""All that depends on the insides of JAX and XLA. `tests/test_jaxprs.py` has what it assumes."""
