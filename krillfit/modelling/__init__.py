"""What any model may use, and the list of the shipped ones."""
