"""The compiled blocks that handle every sample. `model.fixed.frontend` specifies them."""
