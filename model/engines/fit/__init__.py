"""The compiled blocks of the `fixed` engine's fit. `model.fixed.fit` specifies them."""
