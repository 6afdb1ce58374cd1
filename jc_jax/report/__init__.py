"""What a fit writes for a reader: the HTML report, its figures, and the folder of an export."""
