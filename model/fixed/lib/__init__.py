"""The fixed-point arithmetic and the tables that the blocks share."""
