"""One module for each format of table. It reads a `Sheet`, and writes changed cells back."""
