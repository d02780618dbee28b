"""One module for each file format of a table. `ground.files.events` chooses among them."""
