"""What all readers of tables share: their bytes, their cells, and the numbers and names in them."""
