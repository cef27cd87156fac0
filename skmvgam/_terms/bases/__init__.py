"""Variables, their training ranges, and functions of them. A term is a product of bases."""
